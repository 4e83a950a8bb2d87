/// Keeps items whose delay has ended from starving new ones.
///
/// They are older, so they go first. But while new items wait, they lead by at most
/// [`MOST`](Self::MOST), and then the two kinds take turns.
#[derive(Clone, Copy, Default)]
pub(crate) struct RetryLead(usize);

impl RetryLead {
    const MOST: usize = 32;

    /// How many more retries may go before a new item does.
    pub(crate) fn allowed(self) -> usize {
        Self::MOST - self.0
    }

    pub(crate) fn count_retries(&mut self, count: usize) {
        self.0 = self.0.saturating_add(count).min(Self::MOST);
    }

    pub(crate) fn count_new(&mut self, count: usize) {
        self.0 = self.0.saturating_sub(count);
    }
}

use std::time::Duration;
use tokio::time::Instant;

/// Says when to pull one message at a time. Plain state.
///
/// The client drops its connection at a header that it cannot read, and with it the rest of that
/// pull. The same messages later come in the same order, so those behind would never arrive. This is
/// for a message that is left in the consumer. If it cannot be looked for, nothing tells it from a
/// fault of the network, except that the loss repeats.
#[derive(Default)]
pub(super) struct Caution {
    /// Connections in a row that were lost, each but the first before its `until`.
    losses: u32,
    /// By when all that was lost with the last connection has come again.
    until: Option<Instant>,
}

impl Caution {
    pub(super) fn note_opened(&mut self, now: Instant, longest_wait: Duration) {
        self.until = Some(now + longest_wait * 2);
    }

    pub(super) fn note_lost(&mut self, now: Instant) {
        self.losses = if self.is_early(now) { self.losses.saturating_add(1) } else { 1 };
    }

    /// A search has shown whether such a message is left.
    pub(super) fn note_searched(&mut self, is_left: bool) {
        self.losses = if is_left { 2 } else { 0 };
    }

    pub(super) fn is_needed(&self, now: Instant) -> bool {
        self.losses > 1 && self.is_early(now)
    }

    fn is_early(&self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }
}

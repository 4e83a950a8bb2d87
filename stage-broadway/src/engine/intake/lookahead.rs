use std::time::Duration;
use tokio::time::Instant;

/// Messages are fetched this many fetch times before a worker is expected to be free for them.
const FETCHES_AHEAD: u32 = 4;

/// How many messages to fetch before a worker is free for them, from a source whose other consumers
/// could handle them meanwhile.
///
/// That follows the rate at which its messages leave the steps. It is 0 at first, and stays there
/// while handlers are slow.
#[derive(Default)]
pub(super) struct Lookahead {
    /// How many messages had left the steps at the last look, and when that was.
    last: Option<(u64, Instant)>,
    /// A count of those messages, in which each fades as it gets older.
    recent: f64,
}

impl Lookahead {
    /// The number, now that so many messages have `left` the steps in all.
    pub(super) fn update(&mut self, left: u64, fetch_time: Duration, now: Instant) -> usize {
        let (before, then) = self.last.replace((left, now)).unwrap_or((left, now));
        // The count spans twice the lead, so that one message by itself does not make a rate.
        let span = fetch_time.saturating_mul(2 * FETCHES_AHEAD);
        self.recent *= (-(now - then).div_duration_f64(span)).exp();
        self.recent += left.saturating_sub(before) as f64;
        (self.recent / 2.0) as usize
    }
}

use parking_lot::Mutex;
use std::time::Duration;
use tokio::time::Instant;

const PERIOD: Duration = Duration::from_secs(10);

/// Keeps a repeating log event from flooding the log.
#[derive(Debug)]
pub struct LogLimit {
    per_period: u32,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    since: Option<Instant>,
    logged: u32,
    suppressed: u64,
}

impl LogLimit {
    /// Lets `per_period` events through every ten seconds.
    pub const fn new(per_period: u32) -> Self {
        Self { per_period, state: Mutex::new(State { since: None, logged: 0, suppressed: 0 }) }
    }

    /// If this event should be logged, the number suppressed since the last one that was.
    pub fn admit(&self) -> Option<u64> {
        let now = Instant::now();
        let mut state = self.state.lock();
        if state.since.is_none_or(|since| now - since >= PERIOD) {
            state.since = Some(now);
            state.logged = 0;
        }
        if state.logged == self.per_period {
            state.suppressed += 1;
            return None;
        }
        state.logged += 1;
        Some(std::mem::take(&mut state.suppressed))
    }
}

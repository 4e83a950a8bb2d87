use stage_core::Backoff;
use std::time::Duration;
use tokio::time::Instant;

/// When to ask a source again, or to connect to it again.
#[derive(Default)]
pub(crate) struct Pace {
    /// Errors in a row.
    failures: u32,
    /// When the wait before the next request began, and its length.
    rest: Option<(Instant, Duration)>,
}

impl Pace {
    pub(crate) fn failures(&self) -> u32 {
        self.failures
    }

    /// Counts a failure, and begins the wait that follows it. Gives `None` if there is to be no
    /// other try. Requests that overlap fail together, and that is one failure.
    pub(crate) fn back_off(&mut self, backoff: &Backoff) -> Option<Duration> {
        if self.failures == 0 || self.rest_left().is_zero() {
            self.failures = self.failures.saturating_add(1);
        }
        backoff.delay(self.failures).inspect(|&delay| self.rest(delay))
    }

    /// Forgets the errors, and ends any wait.
    pub(crate) fn note_success(&mut self) {
        *self = Self::default();
    }

    /// Begins a wait, in place of any other.
    pub(crate) fn rest(&mut self, length: Duration) {
        self.rest = Some((Instant::now(), length));
    }

    pub(crate) fn rest_left(&self) -> Duration {
        self.rest.map_or(Duration::ZERO, |(since, length)| length.saturating_sub(since.elapsed()))
    }
}

use std::time::Duration;
use tokio::time::Instant;

/// When a producer that polls may ask its source again.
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

    pub(crate) fn note_failure(&mut self) {
        self.failures = self.failures.saturating_add(1);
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

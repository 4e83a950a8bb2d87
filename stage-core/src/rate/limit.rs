use crate::SettingError;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const MAX_COUNT: usize = 1_000_000_000;

/// At most `count` events in any `interval`.
///
/// By default all of them may come at once. A smaller [`burst`](Self::burst) spreads them out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    pub(super) count: usize,
    #[serde(with = "humantime_serde")]
    pub(super) interval: Duration,
    #[serde(default)]
    burst: Option<usize>,
}

impl RateLimit {
    /// `count` events per `interval`.
    pub const fn new(count: usize, interval: Duration) -> Self {
        Self { count, interval, burst: None }
    }

    /// `count` events per second.
    pub const fn per_second(count: usize) -> Self {
        Self::new(count, Duration::from_secs(1))
    }

    /// How many events may pass at once.
    ///
    /// Above `count`, quiet intervals are saved up, and the limit holds only on average. Timers
    /// tick once a millisecond, so a burst below a millisecond's events lowers the rate.
    #[must_use]
    pub const fn burst(mut self, burst: usize) -> Self {
        self.burst = Some(burst);
        self
    }

    /// How many events may pass in an interval.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The length of the interval.
    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// The most that may pass at once: the burst, or the count if none was set.
    pub fn max_burst(&self) -> usize {
        self.burst.unwrap_or(self.count)
    }

    /// Checks that the limit is usable. `setting` names it in the error.
    pub fn check(&self, setting: &str) -> Result<(), SettingError> {
        SettingError::check_count(&format!("{setting}.count"), self.count, MAX_COUNT)?;
        SettingError::check_count(&format!("{setting}.burst"), self.max_burst(), MAX_COUNT)?;
        SettingError::check_duration(&format!("{setting}.interval"), self.interval)
    }
}

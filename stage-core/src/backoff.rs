use crate::SettingError;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// How long to wait between tries. The default is random-exponential, from 100 ms to 30 s.
///
/// ```
/// use stage_core::Backoff;
/// use std::time::Duration;
///
/// let backoff = Backoff::exponential(Duration::from_secs(1), Duration::from_secs(3));
/// let seconds: Vec<_> = (1..=3).filter_map(|n| backoff.delay(n)).map(|d| d.as_secs()).collect();
/// assert_eq!(seconds, [1, 2, 3]);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Backoff {
    kind: BackoffKind,
    #[serde(with = "humantime_serde")]
    min: Duration,
    #[serde(with = "humantime_serde")]
    max: Duration,
}

/// How the delays of a [`Backoff`] develop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BackoffKind {
    /// `min`, doubling up to `max`.
    Exponential,
    /// Anything from `min` to `max`.
    Random,
    /// The exponential delay, shortened at random by up to half.
    #[default]
    RandomExponential,
    /// No further try.
    Stop,
}

impl Backoff {
    /// A back-off of the given kind.
    pub const fn new(kind: BackoffKind, min: Duration, max: Duration) -> Self {
        Self { kind, min, max }
    }

    /// See [`BackoffKind::Exponential`].
    pub const fn exponential(min: Duration, max: Duration) -> Self {
        Self::new(BackoffKind::Exponential, min, max)
    }

    /// See [`BackoffKind::Random`].
    pub const fn random(min: Duration, max: Duration) -> Self {
        Self::new(BackoffKind::Random, min, max)
    }

    /// See [`BackoffKind::RandomExponential`].
    pub const fn random_exponential(min: Duration, max: Duration) -> Self {
        Self::new(BackoffKind::RandomExponential, min, max)
    }

    /// Gives up at the first failure.
    pub const fn stop() -> Self {
        Self::new(BackoffKind::Stop, Duration::ZERO, Duration::ZERO)
    }

    /// How the delays develop.
    pub fn kind(&self) -> BackoffKind {
        self.kind
    }

    /// The delay that it starts from.
    pub fn min_delay(&self) -> Duration {
        self.min
    }

    /// The longest delay.
    pub fn max_delay(&self) -> Duration {
        self.max
    }

    /// The wait after the given number of failures in a row, counted from 1. `None` means give up.
    pub fn delay(&self, failures: u32) -> Option<Duration> {
        let doubled = || {
            let doublings = 0..failures.saturating_sub(1).min(96);
            doublings.fold(self.min, |delay, _| delay.saturating_mul(2)).min(self.max)
        };
        match self.kind {
            BackoffKind::Exponential => Some(doubled()),
            BackoffKind::Random => Some(between(self.min, self.max)),
            BackoffKind::RandomExponential => Some(between(doubled() / 2, doubled())),
            BackoffKind::Stop => None,
        }
    }

    /// Checks that the delays are usable. `setting` names this back-off in the error.
    pub fn check(&self, setting: &str) -> Result<(), SettingError> {
        let Self { kind, min, max } = *self;
        if kind != BackoffKind::Stop && (min > max || min.is_zero()) {
            let problem = format!("runs from {min:?} to {max:?}; set min above zero and up to max");
            return Err(SettingError::new(setting, problem));
        }
        Ok(())
    }
}

impl Default for Backoff {
    fn default() -> Self {
        Self::random_exponential(Duration::from_millis(100), Duration::from_secs(30))
    }
}

fn between(low: Duration, high: Duration) -> Duration {
    let span = u64::try_from(high.saturating_sub(low).as_nanos()).unwrap_or(u64::MAX);
    low + Duration::from_nanos(fastrand::u64(0..=span))
}

use crate::{Backoff, Failure, SettingError};
use std::time::Duration;

/// How often work that failed transiently is tried. The default is once: no retry.
///
/// A message that waits for its next try holds no worker, and keeps its place in its key's order.
#[derive(Clone, Debug)]
pub struct Retry {
    pub(crate) attempts: u32,
    pub(crate) backoff: Backoff,
}

impl Retry {
    /// Up to `attempts` tries, the first included.
    ///
    /// The wait doubles from 100 ms to 30 s, each shortened at random by up to half.
    pub fn attempts(attempts: u32) -> Self {
        Self { attempts, backoff: Backoff::default() }
    }

    /// Sets the waits between tries.
    #[must_use]
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    /// The wait before the try after `attempt`, if there is to be one.
    pub(crate) fn delay(&self, attempt: u32, failure: &Failure) -> Option<Duration> {
        self.backoff.delay(attempt).filter(|_| attempt < self.attempts && !failure.is_permanent())
    }

    pub(crate) fn check(&self, setting: &str) -> Result<(), SettingError> {
        if self.attempts == 0 {
            let problem = "is 0; it counts the first try, so set 1 for no retry";
            return Err(SettingError::new(format!("{setting}.attempts"), problem));
        }
        self.backoff.check(&format!("{setting}.backoff"))
    }
}

impl Default for Retry {
    fn default() -> Self {
        Self::attempts(1)
    }
}

use crate::{Backoff, BackoffKind, SettingError};
use std::time::Duration;

/// Holds a step's or a batcher's messages while what it calls is down.
///
/// ```
/// use stage_broadway::{CircuitBreaker, Message, Pipeline};
///
/// let builder = Pipeline::builder("orders")
///     .process(async |order: &mut Message<String>| Ok(order.data.len()))
///     .circuit_breaker(CircuitBreaker::after(5));
/// ```
///
/// A run of transient failures *opens* it. The handler is then called only now and then, as a
/// *probe*, each time with another message. A probe that succeeds closes it. While it is open, a
/// failure uses up no attempt.
///
/// A failure says nothing of the service if it is permanent, or if others have succeeded since that
/// message first failed. Such a failure does not open the breaker.
#[derive(Clone, Copy, Debug)]
pub struct CircuitBreaker {
    pub(crate) failures: u32,
    pub(crate) backoff: Backoff,
    pub(crate) lone_probe_timeout: Duration,
}

impl CircuitBreaker {
    /// Opens at this many transient failures in a row. Further tries of the one that failed last
    /// do not add to the run.
    pub fn after(failures: u32) -> Self {
        let backoff = Backoff::random_exponential(Duration::from_secs(1), Duration::from_secs(30));
        Self { failures, backoff, lone_probe_timeout: Duration::from_secs(15 * 60) }
    }

    /// Sets the waits between probes. By default they double from 1 s to 30 s, each shortened at
    /// random by up to half.
    #[must_use]
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    /// With only a few messages to probe with, an outage looks the same as bad messages. Once the
    /// probes have spent this long on one message, its tries count again. 15 minutes by default.
    #[must_use]
    pub fn lone_probe_timeout(mut self, timeout: Duration) -> Self {
        self.lone_probe_timeout = timeout;
        self
    }

    pub(crate) fn check(&self, setting: &str) -> Result<(), SettingError> {
        let key = |key| format!("{setting}.{key}");
        SettingError::check_count(&key("failures"), self.failures as usize, u32::MAX as usize)?;
        if self.backoff.kind() == BackoffKind::Stop {
            let problem = "is `stop`, so the breaker would never close; choose another";
            return Err(SettingError::new(key("backoff.kind"), problem));
        }
        self.backoff.check(&key("backoff"))?;
        SettingError::check_duration(&key("lone_probe_timeout"), self.lone_probe_timeout)
    }
}

impl Default for CircuitBreaker {
    /// Opens after 5 failures.
    fn default() -> Self {
        Self::after(5)
    }
}

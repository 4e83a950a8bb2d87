//! The tables of settings that steps and batchers share.

use crate::{Backoff, BackoffKind, CircuitBreaker, RateLimit, Retry, SettingError};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The keys under `retry`. See [`Retry`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetrySettings {
    pub(super) attempts: Option<u32>,
    pub(super) backoff: BackoffSettings,
}

/// The keys under `backoff`. See [`Backoff`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BackoffSettings {
    pub(super) kind: Option<BackoffKind>,
    #[serde(with = "humantime_serde")]
    pub(super) min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) max: Option<Duration>,
}

/// The keys under `rate_limit`. See [`RateLimit`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RateLimitSettings {
    pub(super) enabled: Option<bool>,
    pub(super) count: Option<usize>,
    #[serde(with = "humantime_serde")]
    pub(super) interval: Option<Duration>,
    pub(super) burst: Option<usize>,
}

/// The keys under `circuit_breaker`. See [`CircuitBreaker`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CircuitBreakerSettings {
    pub(super) enabled: Option<bool>,
    pub(super) failures: Option<u32>,
    pub(super) backoff: BackoffSettings,
    #[serde(with = "humantime_serde")]
    pub(super) lone_probe_timeout: Option<Duration>,
}

/// The keys under `adaptive_concurrency`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdaptiveConcurrencySettings {
    pub(super) enabled: Option<bool>,
    pub(super) min: Option<usize>,
    pub(super) max: Option<usize>,
}

pub(super) fn set<T>(setting: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *setting = value;
    }
}

impl RetrySettings {
    pub(super) fn apply(&self, retry: &mut Retry) {
        set(&mut retry.attempts, self.attempts);
        retry.backoff = self.backoff.over(retry.backoff);
    }

    pub(super) fn of(retry: &Retry) -> Self {
        Self { attempts: Some(retry.attempts), backoff: BackoffSettings::of(retry.backoff) }
    }
}

impl BackoffSettings {
    pub(super) fn over(&self, code: Backoff) -> Backoff {
        let (min, max) =
            (self.min.unwrap_or(code.min_delay()), self.max.unwrap_or(code.max_delay()));
        Backoff::new(self.kind.unwrap_or(code.kind()), min, max)
    }

    pub(super) fn of(backoff: Backoff) -> Self {
        let (min, max) = (Some(backoff.min_delay()), Some(backoff.max_delay()));
        Self { kind: Some(backoff.kind()), min, max }
    }
}

impl RateLimitSettings {
    pub(super) fn of(limit: Option<RateLimit>) -> Self {
        Self {
            enabled: Some(limit.is_some()),
            count: limit.map(|limit| limit.count()),
            interval: limit.map(|limit| limit.interval()),
            burst: limit.map(|limit| limit.max_burst()),
        }
    }

    pub(super) fn over(
        &self,
        code: Option<RateLimit>,
        key: &str,
    ) -> Result<Option<RateLimit>, SettingError> {
        if self.enabled == Some(false) || *self == Self::default() {
            return Ok(code.filter(|_| self.enabled.is_none()));
        }
        let missing =
            || SettingError::new(format!("{key}.count"), "is missing; the code sets no limit");
        let count = self.count.or(code.map(|limit| limit.count())).ok_or_else(missing)?;
        let interval = self.interval.or(code.map(|limit| limit.interval()));
        let limit = RateLimit::new(count, interval.unwrap_or(Duration::from_secs(1)));
        // A burst that only follows the code's count goes on following the count.
        let own_burst = code.filter(|it| it.max_burst() != it.count()).map(|it| it.max_burst());
        Ok(Some(self.burst.or(own_burst).map_or(limit, |burst| limit.burst(burst))))
    }
}

impl CircuitBreakerSettings {
    pub(super) fn over(&self, code: Option<CircuitBreaker>) -> Option<CircuitBreaker> {
        if self.enabled == Some(false) || *self == Self::default() {
            return code.filter(|_| self.enabled.is_none());
        }
        let mut breaker = code.unwrap_or_default();
        set(&mut breaker.failures, self.failures);
        set(&mut breaker.lone_probe_timeout, self.lone_probe_timeout);
        Some(breaker.backoff(self.backoff.over(breaker.backoff)))
    }

    pub(super) fn of(breaker: Option<CircuitBreaker>) -> Self {
        Self {
            enabled: Some(breaker.is_some()),
            failures: breaker.map(|it| it.failures),
            backoff: breaker.map(|it| BackoffSettings::of(it.backoff)).unwrap_or_default(),
            lone_probe_timeout: breaker.map(|it| it.lone_probe_timeout),
        }
    }
}

impl AdaptiveConcurrencySettings {
    /// A fixed `concurrency` that is loaded without these overrides the code's adaptive one.
    pub(super) fn over(
        &self,
        code: Option<(usize, usize)>,
        concurrency: Option<usize>,
        key: &str,
    ) -> Result<Option<(usize, usize)>, SettingError> {
        if self.enabled == Some(false) || *self == Self::default() {
            return Ok(code.filter(|_| self.enabled.is_none() && concurrency.is_none()));
        }
        let missing = || SettingError::new(format!("{key}.max"), "is missing; the code sets none");
        let (min, max) = code.unzip();
        Ok(Some((self.min.or(min).unwrap_or(1), self.max.or(max).ok_or_else(missing)?)))
    }

    pub(super) fn of(bounds: Option<(usize, usize)>) -> Self {
        let (min, max) = bounds.unzip();
        Self { enabled: Some(bounds.is_some()), min, max }
    }
}

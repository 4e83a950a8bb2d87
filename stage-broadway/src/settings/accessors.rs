//! A method to read each key.

use super::{
    AdaptiveConcurrencySettings, BackoffSettings, BatcherSettings, CircuitBreakerSettings,
    RateLimitSettings, RestartSettings, RetrySettings, Settings, StepSettings, name::Name,
};
use crate::BackoffKind;
use std::time::Duration;

/// Declares the methods for keys that hold a `value`, a `timeout` or a `table`.
macro_rules! keys {
    ($($(#[$doc:meta])+ $kind:ident $name:ident $(: $type:ty)?;)*) => {
        $(keys!(@$kind $(#[$doc])+ $name $($type)?);)*
    };
    (@value $(#[$doc:meta])+ $name:ident $type:ty) => {
        $(#[$doc])+
        pub fn $name(&self) -> Option<$type> {
            self.$name
        }
    };
    (@timeout $(#[$doc:meta])+ $name:ident) => {
        $(#[$doc])+
        /// It is also `None` for a timeout of `none`.
        pub fn $name(&self) -> Option<Duration> {
            self.$name?.0
        }
    };
    (@table $(#[$doc:meta])+ $name:ident $type:ty) => {
        $(#[$doc])+
        pub fn $name(&self) -> &$type {
            &self.$name
        }
    };
}

macro_rules! step_keys {
    () => {
        keys! {
            /// How many messages the step processes at once, unless its concurrency is adaptive.
            value concurrency: usize;
            /// The step's messages per worker in the default budget.
            value max_demand: usize;
            /// How long the step's handler may run.
            timeout timeout;
            /// How the step retries.
            table retry: RetrySettings;
            /// The step's rate limit.
            table rate_limit: RateLimitSettings;
            /// The step's circuit breaker.
            table circuit_breaker: CircuitBreakerSettings;
            /// The bounds within which the step tunes its concurrency.
            table adaptive_concurrency: AdaptiveConcurrencySettings;
        }
    };
}

/// The keys of the first step.
impl Settings {
    step_keys!();
}

/// The keys of the whole pipeline.
impl Settings {
    keys! {
        /// The budget of unsettled messages. A default one is in the [`Stats`](crate::Stats).
        value max_in_flight: usize;
        /// The most that unsettled messages weigh together.
        value max_in_flight_weight: u64;
        /// The room beside the budget for messages that wait for a retry or their key.
        value max_waiting: usize;
        /// How many producers a factory makes.
        value producers: usize;
        /// How such a producer is restarted.
        table restart: RestartSettings;
        /// The failures in a row that stop the pipeline. 0 is no limit.
        value max_consecutive_failures: u64;
        /// How long the failure handler may run.
        timeout failure_handler_timeout;
        /// How long the write of a dead letter may take.
        timeout dead_letter_timeout;
        /// How long after a stop request the remaining work is cancelled.
        value shutdown_timeout: Duration;
        /// How long without progress counts as a stall.
        value stall_timeout: Duration;
    }

    /// The origins of the messages that are [skipped](crate::Pipeline::skip).
    pub fn skip(&self) -> Option<&[String]> {
        self.skip.as_deref()
    }

    /// The step of this name. The first step's keys are on `Settings` itself.
    pub fn step(&self, name: &str) -> Option<&StepSettings> {
        self.steps.get(&Name::new(name))
    }

    /// The steps after the first, sorted by name.
    pub fn steps(&self) -> impl Iterator<Item = (&str, &StepSettings)> {
        self.steps.iter().map(|(name, step)| (name.as_str(), step))
    }

    /// The batcher of this name.
    pub fn batcher(&self, name: &str) -> Option<&BatcherSettings> {
        self.batchers.get(&Name::new(name))
    }

    /// The batchers, sorted by name.
    pub fn batchers(&self) -> impl Iterator<Item = (&str, &BatcherSettings)> {
        self.batchers.iter().map(|(name, batcher)| (name.as_str(), batcher))
    }
}

impl StepSettings {
    step_keys!();
}

impl BatcherSettings {
    keys! {
        /// The most items in a batch.
        value size: usize;
        /// The most that a batch weighs.
        value weight: u64;
        /// How long a batch stays open.
        value timeout: Duration;
        /// How many batches are handled at once, unless the concurrency is adaptive.
        value concurrency: usize;
        /// How many keyed batches the default budget has room for.
        value open_batches: usize;
        /// Whether a batch that fails as a whole is searched for its culprits.
        value search: bool;
        /// How long the batch handler may run.
        timeout handler_timeout;
        /// How the batcher retries.
        table retry: RetrySettings;
        /// The batcher's circuit breaker.
        table circuit_breaker: CircuitBreakerSettings;
        /// The bounds within which the batcher tunes its concurrency.
        table adaptive_concurrency: AdaptiveConcurrencySettings;
    }
}

impl RestartSettings {
    keys! {
        /// The most restarts that may come [`within`](Self::within) a time.
        value max: u32;
        /// The time within which restarts count.
        value within: Duration;
        /// The waits before restarts.
        table backoff: BackoffSettings;
    }
}

impl RetrySettings {
    keys! {
        /// The tries of a message, the first included.
        value attempts: u32;
        /// The waits between tries.
        table backoff: BackoffSettings;
    }
}

impl BackoffSettings {
    keys! {
        /// How the waits grow.
        value kind: BackoffKind;
        /// The first wait.
        value min: Duration;
        /// The longest wait.
        value max: Duration;
    }
}

impl RateLimitSettings {
    keys! {
        /// Whether there is a limit.
        value enabled: bool;
        /// How many messages start per interval.
        value count: usize;
        /// The interval.
        value interval: Duration;
        /// The most messages that start at once.
        value burst: usize;
    }
}

impl CircuitBreakerSettings {
    keys! {
        /// Whether there is a breaker.
        value enabled: bool;
        /// The transient failures in a row that open it.
        value failures: u32;
        /// The waits between probes.
        table backoff: BackoffSettings;
        /// How long the only message to probe with keeps its attempts.
        value lone_probe_timeout: Duration;
    }
}

impl AdaptiveConcurrencySettings {
    keys! {
        /// Whether the concurrency is adaptive.
        value enabled: bool;
        /// The least concurrency.
        value min: usize;
        /// The most concurrency.
        value max: usize;
    }
}

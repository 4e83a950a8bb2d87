use super::{
    name::Name,
    policies::{
        AdaptiveConcurrencySettings, BackoffSettings, CircuitBreakerSettings, RateLimitSettings,
        RetrySettings, set,
    },
    timeout::Timeout,
};
use crate::{
    Restart, SettingError,
    config::{BatcherConfig, Config, Regulation, StepConfig},
};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, time::Duration};

/// Overrides for a pipeline's numeric and policy settings. Whatever it leaves out stays as the code
/// has it.
///
/// Its keys are named as the methods of [`PipelineBuilder`](crate::PipelineBuilder) and, under
/// `batchers.<name>`, those of [`Batcher`](crate::Batcher). Those of a step are at the top level
/// for the first, and under `steps.<name>` for the others. Load it with a
/// [`SettingsLoader`](crate::SettingsLoader), alone or as a field of your own settings, and pass
/// it to [`PipelineBuilder::settings`](crate::PipelineBuilder::settings).
///
/// Each key is read with the method of its name, which gives `None` if the key is not set. In what
/// [`Pipeline::settings`](crate::Pipeline::settings) returns, every key that has a default is set.
///
/// ```
/// use stage_broadway::{Pipeline, Retry};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let builder = Pipeline::<u64>::builder("numbers").process(async |_| Ok(()));
/// let settings = builder.retry(Retry::attempts(3)).start().await?.settings();
/// assert_eq!(settings.retry().attempts(), Some(3));
/// assert_eq!(settings.max_demand(), Some(10));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub(super) concurrency: Option<usize>,
    pub(super) max_demand: Option<usize>,
    pub(super) max_in_flight: Option<usize>,
    pub(super) max_in_flight_weight: Option<u64>,
    pub(super) max_waiting: Option<usize>,
    pub(super) timeout: Option<Timeout>,
    pub(super) retry: RetrySettings,
    pub(super) rate_limit: RateLimitSettings,
    pub(super) circuit_breaker: CircuitBreakerSettings,
    pub(super) adaptive_concurrency: AdaptiveConcurrencySettings,
    pub(crate) producers: Option<usize>,
    pub(super) restart: RestartSettings,
    pub(super) max_consecutive_failures: Option<u64>,
    pub(super) failure_handler_timeout: Option<Timeout>,
    pub(super) dead_letter_timeout: Option<Timeout>,
    pub(super) skip: Option<Vec<String>>,
    #[serde(with = "humantime_serde")]
    pub(super) shutdown_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) stall_timeout: Option<Duration>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) steps: BTreeMap<Name, StepSettings>,
    pub(super) batchers: BTreeMap<Name, BatcherSettings>,
}

/// The keys under `steps.<name>`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StepSettings {
    pub(super) concurrency: Option<usize>,
    pub(super) max_demand: Option<usize>,
    pub(super) timeout: Option<Timeout>,
    pub(super) retry: RetrySettings,
    pub(super) rate_limit: RateLimitSettings,
    pub(super) circuit_breaker: CircuitBreakerSettings,
    pub(super) adaptive_concurrency: AdaptiveConcurrencySettings,
}

/// The keys under `batchers.<name>`. See [`Batcher`](crate::Batcher).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BatcherSettings {
    pub(super) size: Option<usize>,
    pub(super) weight: Option<u64>,
    #[serde(with = "humantime_serde")]
    pub(super) timeout: Option<Duration>,
    pub(super) concurrency: Option<usize>,
    pub(super) open_batches: Option<usize>,
    pub(super) search: Option<bool>,
    pub(super) handler_timeout: Option<Timeout>,
    pub(super) retry: RetrySettings,
    pub(super) circuit_breaker: CircuitBreakerSettings,
    pub(super) adaptive_concurrency: AdaptiveConcurrencySettings,
}

/// The keys under `restart`. See [`Restart`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RestartSettings {
    pub(super) max: Option<u32>,
    #[serde(with = "humantime_serde")]
    pub(super) within: Option<Duration>,
    pub(super) backoff: BackoffSettings,
}

impl Settings {
    pub(crate) fn apply(&self, config: &mut Config) -> Result<(), SettingError> {
        let Self {
            concurrency,
            max_demand,
            timeout,
            retry,
            rate_limit,
            circuit_breaker,
            adaptive_concurrency,
            ..
        } = self.clone();
        StepSettings {
            concurrency,
            max_demand,
            timeout,
            retry,
            rate_limit,
            circuit_breaker,
            adaptive_concurrency,
        }
        .apply(config, 0)?;
        if self.max_in_flight_weight.is_some() && config.max_in_flight_weight.is_none() {
            let problem = "needs code that weighs the messages; add `.max_in_flight_weight(..)`";
            return Err(SettingError::new("max_in_flight_weight", problem));
        }
        set(&mut config.max_in_flight_weight, self.max_in_flight_weight.map(Some));
        config.max_waiting = self.max_waiting.or(config.max_waiting);
        set(&mut config.failure_handler_timeout, self.failure_handler_timeout.map(|it| it.0));
        set(&mut config.dead_letter_timeout, self.dead_letter_timeout.map(|it| it.0));
        set(&mut config.skip, self.skip.clone());
        set(&mut config.max_in_flight, self.max_in_flight.map(Some));
        set(&mut config.producers, self.producers.map(Some));
        let (max, within, backoff) = config.restart.parts();
        config.restart =
            Restart::limit(self.restart.max.unwrap_or(max), self.restart.within.unwrap_or(within))
                .backoff(self.restart.backoff.over(backoff));
        set(&mut config.max_consecutive_failures, self.max_consecutive_failures);
        set(&mut config.shutdown_timeout, self.shutdown_timeout);
        set(&mut config.stall_timeout, self.stall_timeout);
        for (name, settings) in &self.steps {
            let index = name.find(("steps", "step"), config.steps.iter().map(|it| &*it.name))?;
            settings.apply(config, index)?;
        }
        for (name, settings) in &self.batchers {
            let names = config.batchers.iter().map(|it| &*it.name);
            let index = name.find(("batchers", "batcher"), names)?;
            settings.apply(&mut config.batchers[index])?;
        }
        Ok(())
    }

    pub(crate) fn of(config: &Config) -> Self {
        let (max, within, backoff) = config.restart.parts();
        let steps = config.steps[1..].iter().map(|it| (Name::new(&it.name), StepSettings::of(it)));
        let batchers =
            config.batchers.iter().map(|it| (Name::new(&it.name), BatcherSettings::of(it)));
        let StepSettings {
            concurrency,
            max_demand,
            timeout,
            retry,
            rate_limit,
            circuit_breaker,
            adaptive_concurrency,
        } = StepSettings::of(&config.steps[0]);
        Self {
            concurrency,
            max_demand,
            max_in_flight: config.max_in_flight,
            max_in_flight_weight: config.max_in_flight_weight,
            max_waiting: Some(config.max_waiting()),
            failure_handler_timeout: Some(Timeout(config.failure_handler_timeout)),
            dead_letter_timeout: Some(Timeout(config.dead_letter_timeout)),
            skip: Some(config.skip.clone()),
            circuit_breaker,
            adaptive_concurrency,
            timeout,
            retry,
            rate_limit,
            producers: config.producers,
            restart: RestartSettings {
                max: Some(max),
                within: Some(within),
                backoff: BackoffSettings::of(backoff),
            },
            max_consecutive_failures: Some(config.max_consecutive_failures),
            shutdown_timeout: Some(config.shutdown_timeout),
            stall_timeout: Some(config.stall_timeout),
            steps: steps.collect(),
            batchers: batchers.collect(),
        }
    }
}

impl StepSettings {
    fn apply(&self, pipeline: &mut Config, index: usize) -> Result<(), SettingError> {
        let config = &mut pipeline.steps[index];
        set(&mut config.concurrency, self.concurrency);
        set(&mut config.max_demand, self.max_demand);
        set(&mut config.timeout, self.timeout.map(|timeout| timeout.0));
        self.retry.apply(&mut config.retry);
        let Regulation { circuit_breaker, adaptive } = config.regulation;
        config.regulation = Regulation {
            circuit_breaker: self.circuit_breaker.over(circuit_breaker),
            adaptive: self.adaptive_concurrency.over(
                adaptive,
                self.concurrency,
                &config.key(index, "adaptive_concurrency"),
            )?,
        };
        config.rate_limit =
            self.rate_limit.over(config.rate_limit, &config.key(index, "rate_limit"))?;
        Ok(())
    }

    fn of(config: &StepConfig) -> Self {
        Self {
            concurrency: Some(config.concurrency),
            max_demand: Some(config.max_demand),
            timeout: Some(Timeout(config.timeout)),
            retry: RetrySettings::of(&config.retry),
            rate_limit: RateLimitSettings::of(config.rate_limit),
            circuit_breaker: CircuitBreakerSettings::of(config.regulation.circuit_breaker),
            adaptive_concurrency: AdaptiveConcurrencySettings::of(config.regulation.adaptive),
        }
    }
}

impl BatcherSettings {
    fn apply(&self, config: &mut BatcherConfig) -> Result<(), SettingError> {
        if self.weight.is_some() && config.weight.is_none() {
            let problem = "needs code that weighs the items; add `.weight(..)` to the batcher";
            return Err(SettingError::new(format!("batchers.{}.weight", config.name), problem));
        }
        set(&mut config.size, self.size);
        set(&mut config.weight, self.weight.map(Some));
        set(&mut config.timeout, self.timeout);
        set(&mut config.concurrency, self.concurrency);
        set(&mut config.open_batches, self.open_batches);
        set(&mut config.searches, self.search);
        set(&mut config.handler_timeout, self.handler_timeout.map(|timeout| timeout.0));
        self.retry.apply(&mut config.retry);
        let key = format!("batchers.{}.adaptive_concurrency", config.name);
        let Regulation { circuit_breaker, adaptive } = config.regulation;
        config.regulation = Regulation {
            circuit_breaker: self.circuit_breaker.over(circuit_breaker),
            adaptive: self.adaptive_concurrency.over(adaptive, self.concurrency, &key)?,
        };
        Ok(())
    }

    fn of(config: &BatcherConfig) -> Self {
        Self {
            size: Some(config.size),
            weight: config.weight,
            timeout: Some(config.timeout),
            concurrency: Some(config.concurrency),
            open_batches: Some(config.open_batches),
            search: Some(config.searches),
            handler_timeout: Some(Timeout(config.handler_timeout)),
            circuit_breaker: CircuitBreakerSettings::of(config.regulation.circuit_breaker),
            adaptive_concurrency: AdaptiveConcurrencySettings::of(config.regulation.adaptive),
            retry: RetrySettings::of(&config.retry),
        }
    }
}

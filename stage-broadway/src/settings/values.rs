use super::{error::suggest, loader::same_as_variable, reader::key_origin};
use crate::{
    Backoff, BackoffKind, RateLimit, Restart, Retry, SettingError,
    config::{BatcherConfig, Config, StepConfig},
};
use humantime_serde::{Serde, re::humantime};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::{collections::BTreeMap, fmt, time::Duration};

/// Overrides for a pipeline's numeric and policy settings. Whatever it leaves out stays as the code
/// has it.
///
/// Its keys are named as the methods of [`PipelineBuilder`](crate::PipelineBuilder) and, under
/// `batchers.<name>`, those of [`Batcher`](crate::Batcher). Those of a step are at the top level
/// for the first, and under `steps.<name>` for the others. Load it with a
/// [`SettingsLoader`](crate::SettingsLoader), alone or as a field of your own settings, and pass
/// it to [`PipelineBuilder::settings`](crate::PipelineBuilder::settings).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    concurrency: Option<usize>,
    max_demand: Option<usize>,
    max_in_flight: Option<usize>,
    timeout: Option<Timeout>,
    retry: RetrySettings,
    rate_limit: RateSettings,
    pub(crate) producers: Option<usize>,
    restart: RestartSettings,
    max_consecutive_failures: Option<u64>,
    #[serde(with = "humantime_serde")]
    shutdown_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    stall_timeout: Option<Duration>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    steps: BTreeMap<Name, StepSettings>,
    batchers: BTreeMap<Name, BatcherSettings>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct StepSettings {
    concurrency: Option<usize>,
    max_demand: Option<usize>,
    timeout: Option<Timeout>,
    retry: RetrySettings,
    rate_limit: RateSettings,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct BatcherSettings {
    size: Option<usize>,
    weight: Option<u64>,
    #[serde(with = "humantime_serde")]
    timeout: Option<Duration>,
    concurrency: Option<usize>,
    open_batches: Option<usize>,
    handler_timeout: Option<Timeout>,
    retry: RetrySettings,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RetrySettings {
    attempts: Option<u32>,
    backoff: BackoffSettings,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RestartSettings {
    max: Option<u32>,
    #[serde(with = "humantime_serde")]
    within: Option<Duration>,
    backoff: BackoffSettings,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct BackoffSettings {
    kind: Option<BackoffKind>,
    #[serde(with = "humantime_serde")]
    min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    max: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RateSettings {
    enabled: Option<bool>,
    count: Option<usize>,
    #[serde(with = "humantime_serde")]
    interval: Option<Duration>,
    burst: Option<usize>,
}

fn set<T>(setting: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *setting = value;
    }
}

impl Settings {
    pub(crate) fn apply(&self, config: &mut Config) -> Result<(), SettingError> {
        let (retry, rate_limit) = (self.retry.clone(), self.rate_limit.clone());
        let Self { concurrency, max_demand, timeout, .. } = *self;
        StepSettings { concurrency, max_demand, timeout, retry, rate_limit }.apply(config, 0)?;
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
        let name = |name: &str| Name { name: name.to_owned(), origin: None };
        let steps = config.steps[1..].iter().map(|it| (name(&it.name), StepSettings::of(it)));
        let batchers = config.batchers.iter().map(|it| (name(&it.name), BatcherSettings::of(it)));
        let StepSettings { concurrency, max_demand, timeout, retry, rate_limit } =
            StepSettings::of(&config.steps[0]);
        Self {
            concurrency,
            max_demand,
            max_in_flight: config.max_in_flight,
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
            rate_limit: RateSettings {
                enabled: Some(config.rate_limit.is_some()),
                count: config.rate_limit.map(|limit| limit.count()),
                interval: config.rate_limit.map(|limit| limit.interval()),
                burst: config.rate_limit.map(|limit| limit.max_burst()),
            },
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
        set(&mut config.handler_timeout, self.handler_timeout.map(|timeout| timeout.0));
        self.retry.apply(&mut config.retry);
        Ok(())
    }

    fn of(config: &BatcherConfig) -> Self {
        Self {
            size: Some(config.size),
            weight: config.weight,
            timeout: Some(config.timeout),
            concurrency: Some(config.concurrency),
            open_batches: Some(config.open_batches),
            handler_timeout: Some(Timeout(config.handler_timeout)),
            retry: RetrySettings::of(&config.retry),
        }
    }
}

impl RetrySettings {
    fn apply(&self, retry: &mut Retry) {
        set(&mut retry.attempts, self.attempts);
        retry.backoff = self.backoff.over(retry.backoff);
    }

    fn of(retry: &Retry) -> Self {
        Self { attempts: Some(retry.attempts), backoff: BackoffSettings::of(retry.backoff) }
    }
}

impl BackoffSettings {
    fn over(&self, code: Backoff) -> Backoff {
        let (min, max) =
            (self.min.unwrap_or(code.min_delay()), self.max.unwrap_or(code.max_delay()));
        Backoff::new(self.kind.unwrap_or(code.kind()), min, max)
    }

    fn of(backoff: Backoff) -> Self {
        let (min, max) = (Some(backoff.min_delay()), Some(backoff.max_delay()));
        Self { kind: Some(backoff.kind()), min, max }
    }
}

impl RateSettings {
    fn over(&self, code: Option<RateLimit>, key: &str) -> Result<Option<RateLimit>, SettingError> {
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

/// The name of a step or a batcher, and the file that it is from: it can be checked only when the
/// pipeline starts.
#[derive(Clone, Debug, Eq, Serialize)]
#[serde(transparent)]
struct Name {
    name: String,
    #[serde(skip)]
    origin: Option<String>,
}

impl Name {
    /// Its place among the `known` names of a table, whose entries are each of one `kind`.
    fn find<'a>(
        &self,
        (table, kind): (&str, &str),
        known: impl Iterator<Item = &'a str> + Clone,
    ) -> Result<usize, SettingError> {
        let Self { name, origin } = self;
        let exact = known.clone().position(|it| it == name);
        exact.or_else(|| known.clone().position(|it| same_as_variable(it, name))).ok_or_else(|| {
            let place = origin.as_ref().map_or(String::new(), |origin| format!("in {origin} "));
            let problem = format!("{place}names no {kind}; {}", suggest(name, known));
            SettingError::new(format!("{table}.{name}"), problem)
        })
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.name.cmp(&other.name)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self { name: String::deserialize(from)?, origin: key_origin() })
    }
}

/// A duration, or `none`.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Timeout(Option<Duration>);

impl Serialize for Timeout {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Some(duration) => Serde::from(duration).serialize(to),
            None => to.serialize_str("none"),
        }
    }
}

impl<'de> Deserialize<'de> for Timeout {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_str(Timeout(None))
    }
}

impl de::Visitor<'_> for Timeout {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a duration such as `250ms`, `5s` or `1m 30s`, or `none`")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        if text.trim().eq_ignore_ascii_case("none") {
            return Ok(self);
        }
        let invalid = |_| E::invalid_value(de::Unexpected::Str(text), &self);
        humantime::parse_duration(text).map(|duration| Self(Some(duration))).map_err(invalid)
    }
}

//! Every numeric and policy setting, with its default and its limits.

use crate::{CircuitBreaker, RateLimit, Restart, Retry, SettingError, settings::suggest};
use std::{num::NonZero, sync::Arc, time::Duration};

pub(crate) const DEFAULT_MAX_DEMAND: usize = 10;
pub(crate) const DEFAULT_MAX_WAITING: usize = 1000;

/// The name of the step that `process` declares.
pub(crate) const FIRST_STEP: &str = "processors";

const MAX_CONCURRENCY: usize = 1_000_000;
const MAX_BUDGET: usize = 100_000_000;
const MAX_PRODUCERS: usize = 10_000;

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) name: Arc<str>,
    /// In the order declared. The first is there before its handler is.
    pub(crate) steps: Vec<StepConfig>,
    pub(crate) max_in_flight: Option<usize>,
    pub(crate) max_waiting: Option<usize>,
    /// Unless that or the budget is set: the room for waiting that the sources have asked for, and
    /// that which failing messages have at this moment.
    pub(crate) room_requested: usize,
    pub(crate) room_for_failing: usize,
    /// Set if, and only if, the code weighs messages.
    pub(crate) max_in_flight_weight: Option<u64>,
    pub(crate) failure_handler_timeout: Option<Duration>,
    pub(crate) dead_letter_timeout: Option<Duration>,
    /// The origins of the messages that are acknowledged when they fail.
    pub(crate) skip: Vec<String>,
    /// How many producers the factory makes, if there is one.
    pub(crate) producers: Option<usize>,
    pub(crate) restart: Restart,
    /// 0 for no limit.
    pub(crate) max_consecutive_failures: u64,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) stall_timeout: Duration,
    /// In the order declared, with those of `tee`.
    pub(crate) batchers: Vec<BatcherConfig>,
    /// What a message passes on its way to the last batchers or the stream.
    pub(crate) links: Vec<Link>,
    pub(crate) keeps_order: bool,
    pub(crate) streams: bool,
    pub(crate) has_prepare: bool,
    /// A source has said how long a fetch takes.
    pub(crate) has_remote_source: bool,
    /// It runs on a dummy source.
    pub(crate) is_test: bool,
}

/// One link of a pipeline's chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    /// The step with this index.
    Step(usize),
    Flatten,
    /// A copy goes to the batcher with this index.
    Tee(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct StepConfig {
    pub(crate) name: Arc<str>,
    pub(crate) concurrency: usize,
    pub(crate) max_demand: usize,
    pub(crate) timeout: Option<Duration>,
    pub(crate) retry: Retry,
    pub(crate) rate_limit: Option<RateLimit>,
    pub(crate) regulation: Regulation,
}

/// How a step or a batcher follows the state of what it calls.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Regulation {
    pub(crate) circuit_breaker: Option<CircuitBreaker>,
    /// The least and the most concurrency, which then count instead of the fixed one.
    pub(crate) adaptive: Option<(usize, usize)>,
}

impl Regulation {
    /// The least and the most concurrency, if the setting of that name is `fixed`.
    pub(crate) fn bounds(&self, fixed: usize) -> (usize, usize) {
        self.adaptive.unwrap_or((fixed, fixed))
    }

    fn check(&self, key: impl Fn(&'static str) -> String) -> Result<(), SettingError> {
        self.circuit_breaker.map_or(Ok(()), |it| it.check(&key("circuit_breaker")))?;
        let Some((min, max)) = self.adaptive else { return Ok(()) };
        SettingError::check_count(&key("adaptive_concurrency.min"), min, MAX_CONCURRENCY)?;
        SettingError::check_count(&key("adaptive_concurrency.max"), max, MAX_CONCURRENCY)?;
        if min > max {
            let problem = format!("runs from {min} to {max}; set `min` to no more than `max`");
            return Err(SettingError::new(key("adaptive_concurrency"), problem));
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct BatcherConfig {
    pub(crate) name: Arc<str>,
    pub(crate) keyed: bool,
    /// A batch that is not full needs no time to fill.
    pub(crate) is_sink: bool,
    pub(crate) searches: bool,
    pub(crate) size: usize,
    pub(crate) weight: Option<u64>,
    pub(crate) timeout: Duration,
    pub(crate) concurrency: usize,
    pub(crate) open_batches: usize,
    pub(crate) handler_timeout: Option<Duration>,
    pub(crate) retry: Retry,
    pub(crate) regulation: Regulation,
}

impl Config {
    /// The room for waiting, if the settings fix it. A budget that is set stays the limit.
    fn fixed_waiting(&self) -> Option<usize> {
        self.max_waiting.or(self.max_in_flight.map(|_| 0))
    }

    /// The most room for waiting that there may be.
    pub(crate) fn max_waiting(&self) -> usize {
        self.fixed_waiting().unwrap_or(self.room_requested.max(DEFAULT_MAX_WAITING))
    }

    /// The room for waiting at this moment.
    pub(crate) fn room_for_waiting(&self) -> usize {
        self.fixed_waiting().unwrap_or(self.room_requested.max(self.room_for_failing))
    }

    pub(crate) fn room_for_failing(&self) -> usize {
        self.fixed_waiting().map_or(self.room_for_failing, |_| 0)
    }

    pub(crate) fn grant_room_for_waiting(&mut self, requests: impl Iterator<Item = usize>) {
        self.room_requested = requests.fold(0, usize::saturating_add).min(MAX_BUDGET);
    }

    pub(crate) fn new(name: String) -> Self {
        Self {
            name: name.into(),
            steps: vec![StepConfig::new(FIRST_STEP.into())],
            max_in_flight: None,
            max_waiting: None,
            room_requested: 0,
            room_for_failing: 0,
            max_in_flight_weight: None,
            failure_handler_timeout: None,
            dead_letter_timeout: Some(Duration::from_secs(60)),
            skip: Vec::new(),
            producers: None,
            restart: Restart::default(),
            max_consecutive_failures: 0,
            shutdown_timeout: Duration::from_secs(30),
            stall_timeout: Duration::from_secs(60),
            batchers: Vec::new(),
            links: vec![Link::Step(0)],
            keeps_order: false,
            streams: false,
            has_prepare: false,
            has_remote_source: false,
            is_test: false,
        }
    }

    pub(crate) fn check(&self) -> Result<(), SettingError> {
        for (index, step) in self.steps.iter().enumerate() {
            step.check(index)?;
            if self.steps[..index].iter().any(|other| other.name == step.name) {
                let first = if *step.name == *FIRST_STEP {
                    ", as the first step has that name"
                } else {
                    ""
                };
                let problem = format!("is there twice{first}; give each step a name of its own");
                return Err(SettingError::new(format!("steps.{}", step.name), problem));
            }
        }
        SettingError::check_count("max_in_flight", self.max_in_flight.unwrap_or(1), MAX_BUDGET)?;
        SettingError::check_count("max_waiting", self.max_waiting().max(1), MAX_BUDGET)?;
        if self.max_in_flight_weight == Some(0) {
            return Err(SettingError::new("max_in_flight_weight", "is 0; set it to at least 1"));
        }
        check_timeout("failure_handler_timeout", self.failure_handler_timeout)?;
        check_timeout("dead_letter_timeout", self.dead_letter_timeout)?;
        SettingError::check_count("producers", self.producers.unwrap_or(1), MAX_PRODUCERS)?;
        SettingError::check_duration("stall_timeout", self.stall_timeout)?;
        self.restart.check()?;
        for (index, batcher) in self.batchers.iter().enumerate() {
            batcher.check()?;
            if self.batchers[..index].iter().any(|other| other.name == batcher.name) {
                let problem = "is there twice; give each batcher a name of its own";
                return Err(SettingError::new(format!("batchers.{}", batcher.name), problem));
            }
        }
        Ok(())
    }

    /// The step that was declared last.
    pub(crate) fn last_step(&mut self) -> &mut StepConfig {
        let last = self.steps.len() - 1;
        &mut self.steps[last]
    }

    pub(crate) fn step_index(&self, name: &str) -> Result<usize, SettingError> {
        let names = || self.steps.iter().map(|step| &*step.name);
        names().position(|known| known == name).ok_or_else(|| {
            let problem = format!("names no step; {}", suggest(name, names()));
            SettingError::new(format!("steps.{name}"), problem)
        })
    }

    /// The same with every adaptive concurrency at one of its bounds.
    pub(crate) fn with_concurrency(&self, choose: fn((usize, usize)) -> usize) -> Self {
        let mut config = self.clone();
        let steps = config.steps.iter_mut().map(|it| (&mut it.concurrency, it.regulation));
        let batchers = config.batchers.iter_mut().map(|it| (&mut it.concurrency, it.regulation));
        steps.chain(batchers).for_each(|(own, regulation)| *own = choose(regulation.bounds(*own)));
        config
    }

    /// Each link with its level, which is the number of flattens before it.
    pub(crate) fn levels(&self) -> impl Iterator<Item = (Link, usize)> {
        self.links.iter().scan(0, |level, &link| {
            let own = *level;
            *level += usize::from(link == Link::Flatten);
            Some((link, own))
        })
    }

    pub(crate) fn flattens(&self) -> usize {
        self.links.iter().filter(|&&link| link == Link::Flatten).count()
    }

    pub(crate) fn is_tee(&self, batcher: usize) -> bool {
        self.links.contains(&Link::Tee(batcher))
    }

    pub(crate) fn batcher_level(&self, batcher: usize) -> usize {
        let tee = self.levels().find(|&(link, _)| link == Link::Tee(batcher));
        tee.map_or(self.flattens(), |(_, level)| level)
    }

    /// Whether messages wait at some point of the chain, while parts go on in their place.
    pub(crate) fn has_parts(&self) -> bool {
        self.keeps_order || self.streams || self.links.len() > self.steps.len()
    }
}

impl StepConfig {
    pub(crate) fn new(name: String) -> Self {
        Self {
            name: name.into(),
            concurrency: 2 * std::thread::available_parallelism().map_or(1, NonZero::get),
            max_demand: DEFAULT_MAX_DEMAND,
            timeout: None,
            retry: Retry::default(),
            rate_limit: None,
            regulation: Regulation::default(),
        }
    }

    /// The full name of one of its settings. The first step's are at the top level.
    pub(crate) fn key(&self, index: usize, setting: &str) -> String {
        if index == 0 { setting.to_owned() } else { format!("steps.{}.{setting}", self.name) }
    }

    pub(crate) fn check(&self, index: usize) -> Result<(), SettingError> {
        let key = |setting| self.key(index, setting);
        SettingError::check_count(&key("concurrency"), self.concurrency, MAX_CONCURRENCY)?;
        SettingError::check_count(&key("max_demand"), self.max_demand, MAX_CONCURRENCY)?;
        check_timeout(&key("timeout"), self.timeout)?;
        self.retry.check(&key("retry"))?;
        self.regulation.check(key)?;
        self.rate_limit.map_or(Ok(()), |limit| limit.check(&key("rate_limit")))
    }
}

impl BatcherConfig {
    pub(crate) fn new(name: String) -> Self {
        Self {
            name: name.into(),
            keyed: false,
            is_sink: false,
            searches: true,
            size: 100,
            weight: None,
            timeout: Duration::from_secs(1),
            concurrency: 1,
            open_batches: 16,
            handler_timeout: None,
            regulation: Regulation::default(),
            retry: Retry::default(),
        }
    }

    /// The batches that the default budget has room for: the open ones, and those being handled.
    pub(crate) fn planned_batches(&self) -> (usize, usize) {
        (if self.keyed { self.open_batches } else { 1 }, self.concurrency)
    }

    /// The items that it takes to fill those.
    pub(crate) fn need(&self) -> usize {
        let (open, running) = self.planned_batches();
        self.size.saturating_mul(open + running)
    }

    fn check(&self) -> Result<(), SettingError> {
        let key = |setting| format!("batchers.{}.{setting}", self.name);
        SettingError::check_count(&key("size"), self.size, MAX_BUDGET)?;
        SettingError::check_count(&key("concurrency"), self.concurrency, MAX_CONCURRENCY)?;
        SettingError::check_count(&key("open_batches"), self.open_batches, MAX_CONCURRENCY)?;
        if self.weight == Some(0) {
            return Err(SettingError::new(key("weight"), "is 0; set it to at least 1"));
        }
        if !self.is_sink {
            SettingError::check_duration(&key("timeout"), self.timeout)?;
        }
        check_timeout(&key("handler_timeout"), self.handler_timeout)?;
        self.regulation.check(key)?;
        self.retry.check(&key("retry"))
    }
}

fn check_timeout(setting: &str, timeout: Option<Duration>) -> Result<(), SettingError> {
    timeout.map_or(Ok(()), |timeout| SettingError::check_duration(setting, timeout))
}

//! Every numeric and policy setting, with its default and its limits.

use crate::{RateLimit, Restart, Retry, SettingError};
use std::{num::NonZero, sync::Arc, time::Duration};

pub(crate) const MAX_CONCURRENCY: usize = 1_000_000;
const MAX_BUDGET: usize = 100_000_000;
const MAX_PRODUCERS: usize = 10_000;

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) name: Arc<str>,
    pub(crate) concurrency: usize,
    pub(crate) max_demand: usize,
    pub(crate) max_in_flight: Option<usize>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) retry: Retry,
    pub(crate) rate_limit: Option<RateLimit>,
    /// How many producers the factory makes, if there is one.
    pub(crate) producers: Option<usize>,
    pub(crate) restart: Restart,
    /// 0 for no limit.
    pub(crate) max_consecutive_failures: u64,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) stall_timeout: Duration,
    pub(crate) batchers: Vec<BatcherConfig>,
}

#[derive(Clone, Debug)]
pub(crate) struct BatcherConfig {
    pub(crate) name: Arc<str>,
    pub(crate) keyed: bool,
    pub(crate) size: usize,
    pub(crate) weight: Option<u64>,
    pub(crate) timeout: Duration,
    pub(crate) concurrency: usize,
    pub(crate) open_batches: usize,
    pub(crate) handler_timeout: Option<Duration>,
    pub(crate) retry: Retry,
}

impl Config {
    pub(crate) fn new(name: String) -> Self {
        Self {
            name: name.into(),
            concurrency: 2 * std::thread::available_parallelism().map_or(1, NonZero::get),
            max_demand: 10,
            max_in_flight: None,
            timeout: None,
            retry: Retry::default(),
            rate_limit: None,
            producers: None,
            restart: Restart::default(),
            max_consecutive_failures: 0,
            shutdown_timeout: Duration::from_secs(30),
            stall_timeout: Duration::from_secs(60),
            batchers: Vec::new(),
        }
    }

    pub(crate) fn check(&self) -> Result<(), SettingError> {
        SettingError::check_count("concurrency", self.concurrency, MAX_CONCURRENCY)?;
        SettingError::check_count("max_demand", self.max_demand, MAX_CONCURRENCY)?;
        SettingError::check_count("max_in_flight", self.max_in_flight.unwrap_or(1), MAX_BUDGET)?;
        SettingError::check_count("producers", self.producers.unwrap_or(1), MAX_PRODUCERS)?;
        check_timeout("timeout", self.timeout)?;
        SettingError::check_duration("stall_timeout", self.stall_timeout)?;
        self.retry.check("retry")?;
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

    /// The messages that it takes to fill every batcher's open batches while its handlers run.
    pub(crate) fn batchers_need(&self) -> usize {
        self.batchers.iter().fold(0, |sum, batcher| {
            let open = if batcher.keyed { batcher.open_batches } else { 1 };
            batcher.size.saturating_mul(open + batcher.concurrency).saturating_add(sum)
        })
    }
}

impl BatcherConfig {
    pub(crate) fn new(name: String) -> Self {
        Self {
            name: name.into(),
            keyed: false,
            size: 100,
            weight: None,
            timeout: Duration::from_secs(1),
            concurrency: 1,
            open_batches: 16,
            handler_timeout: None,
            retry: Retry::default(),
        }
    }

    fn check(&self) -> Result<(), SettingError> {
        let key = |setting| format!("batchers.{}.{setting}", self.name);
        SettingError::check_count(&key("size"), self.size, MAX_BUDGET)?;
        SettingError::check_count(&key("concurrency"), self.concurrency, MAX_CONCURRENCY)?;
        SettingError::check_count(&key("open_batches"), self.open_batches, MAX_CONCURRENCY)?;
        if self.weight == Some(0) {
            return Err(SettingError::new(key("weight"), "is 0; set it to at least 1"));
        }
        SettingError::check_duration(&key("timeout"), self.timeout)?;
        check_timeout(&key("handler_timeout"), self.handler_timeout)?;
        self.retry.check(&key("retry"))
    }
}

fn check_timeout(setting: &str, timeout: Option<Duration>) -> Result<(), SettingError> {
    timeout.map_or(Ok(()), |timeout| SettingError::check_duration(setting, timeout))
}

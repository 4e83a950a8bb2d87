use super::{Options, Start, endpoint::Endpoint};
use crate::broker::options::backoff;
use stage_core::{Action, Backoff, FailurePolicy, SettingError};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
pub(super) const DAY: Duration = Duration::from_secs(86_400);

/// A producer's options, checked and with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) endpoint: Endpoint,
    pub(super) stream: String,
    pub(super) group: String,
    pub(super) consumer: Option<String>,
    pub(super) start: Start,
    pub(super) claim_after: Duration,
    pub(super) prefetch: usize,
    pub(super) max_deliveries: Option<u32>,
    pub(super) dead_letter_stream: Option<String>,
    pub(super) policy: FailurePolicy,
    pub(super) backoff: Backoff,
    pub(super) on_success: Action,
}

impl Plan {
    pub(super) fn new(options: &Options) -> Result<Self, SettingError> {
        let optional = |setting, it: &Option<_>| it.as_ref().map(|_| name(setting, it)).transpose();
        let plan = Self {
            endpoint: Endpoint::new(options)?,
            stream: name("stream", &options.stream)?,
            group: name("group", &options.group)?,
            consumer: optional("consumer", &options.consumer)?,
            start: options.start.unwrap_or_default(),
            claim_after: options.claim_after.unwrap_or(SECOND * 30),
            prefetch: options.prefetch.unwrap_or(1000),
            max_deliveries: options.max_deliveries,
            dead_letter_stream: optional("dead_letter_stream", &options.dead_letter_stream)?,
            policy: options.failure_policy()?,
            backoff: backoff(options.backoff_type, options.backoff_min, options.backoff_max)?,
            on_success: options.on_success.unwrap_or(Action::Ack),
        };
        let (setting, problem) = if !(SECOND / 10..=DAY).contains(&plan.claim_after) {
            ("claim_after", format!("is {:?}; set it between 100ms and 24h", plan.claim_after))
        } else if plan.prefetch > 100_000 {
            ("prefetch", format!("is {}; set at most 100000", plan.prefetch))
        } else if plan.dead_letter_stream.as_ref() == Some(&plan.stream) {
            ("dead_letter_stream", "is the stream that is read; name another".into())
        } else if plan.consumer.as_ref().is_some_and(|it| it.starts_with("stage:")) {
            ("consumer", "begins with `stage:`, as requeued entries' do; choose another".into())
        } else {
            return Ok(plan);
        };
        Err(SettingError::new(setting, problem))
    }

    /// How often to look for entries that others have abandoned or parked.
    pub(super) fn sweep_interval(&self) -> Duration {
        (self.claim_after / 2).min(SECOND * 5)
    }
}

pub(super) fn name(setting: &str, value: &Option<String>) -> Result<String, SettingError> {
    let missing = || SettingError::new(setting, "is missing or empty; give its name");
    value.clone().filter(|name| !name.is_empty()).ok_or_else(missing)
}

use super::{Options, endpoint::Endpoint, subject};
use crate::broker::options::requeue;
use stage_core::{Action, Backoff, SettingError};
use std::time::Duration;

const LONGEST_ACK_WAIT: Duration = Duration::from_secs(86_400);
const MOST_PREFETCH: usize = 10_000;

/// A producer's options, checked and with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) endpoint: Endpoint,
    pub(super) stream: String,
    pub(super) consumer: String,
    pub(super) create: bool,
    pub(super) filter_subject: Option<String>,
    pub(super) ack_wait: Duration,
    pub(super) max_ack_pending: usize,
    pub(super) prefetch: usize,
    pub(super) dead_letter_subject: Option<String>,
    pub(super) requeue: Backoff,
    pub(super) on_success: Action,
    pub(super) on_failure: Action,
}

/// The value of an optional setting, if it passes the `check`.
pub(super) fn checked(
    setting: &str,
    value: &Option<String>,
    check: fn(&str) -> Result<(), &'static str>,
) -> Result<Option<String>, SettingError> {
    value.as_deref().map_or(Ok(()), check).map_err(|it| SettingError::new(setting, it))?;
    Ok(value.clone())
}

impl Plan {
    pub(super) fn new(options: &Options) -> Result<Self, SettingError> {
        let second = Duration::from_secs(1);
        let name = |setting, value| {
            checked(setting, value, subject::check_name)?
                .ok_or_else(|| SettingError::new(setting, "is missing; give its name"))
        };
        let plan = Self {
            endpoint: Endpoint::new(options)?,
            stream: name("stream", &options.stream)?,
            consumer: name("consumer", &options.consumer)?,
            create: options.create.unwrap_or(false),
            filter_subject: checked(
                "filter_subject",
                &options.filter_subject,
                subject::check_filter,
            )?,
            ack_wait: options.ack_wait.unwrap_or(second * 30),
            max_ack_pending: options.max_ack_pending.unwrap_or(100_000),
            prefetch: options.prefetch.unwrap_or(256),
            dead_letter_subject: checked(
                "dead_letter_subject",
                &options.dead_letter_subject,
                subject::check_destination,
            )?,
            requeue: requeue(options.requeue_min, options.requeue_max)?,
            on_success: options.on_success.unwrap_or(Action::Ack),
            on_failure: options.on_failure.unwrap_or(Action::Requeue),
        };
        SettingError::check_count("max_ack_pending", plan.max_ack_pending, i32::MAX as usize)?;
        if !(second / 10..=LONGEST_ACK_WAIT).contains(&plan.ack_wait) {
            let problem = format!("is {:?}; set 100ms to 24h", plan.ack_wait);
            return Err(SettingError::new("ack_wait", problem));
        }
        if plan.prefetch > MOST_PREFETCH {
            let problem = format!("is {}; set at most {MOST_PREFETCH}", plan.prefetch);
            return Err(SettingError::new("prefetch", problem));
        }
        Ok(plan)
    }
}

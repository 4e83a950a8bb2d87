use super::{
    Options,
    api::{BATCH, LONGEST_HOLD},
};
use crate::broker::options::{backoff, seconds};
use stage_core::{Action, Backoff, FailurePolicy, SettingError};
use std::time::Duration;

/// Options that are checked, with every default filled in. Plain numbers of time are seconds.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) queue: String,
    pub(super) dead_letter_queue: Option<String>,
    pub(super) max_messages: usize,
    pub(super) concurrent_receives: usize,
    pub(super) wait_time: u16,
    pub(super) poll_interval: Duration,
    pub(super) request_timeout: Duration,
    pub(super) visibility_timeout: Option<u16>,
    pub(super) linger: Duration,
    pub(super) policy: FailurePolicy,
    pub(super) backoff: Backoff,
    pub(super) on_success: Action,
}

impl Plan {
    pub(super) fn new(options: &Options) -> Result<Self, SettingError> {
        let (second, milli) = (Duration::from_secs(1), Duration::from_millis(1));
        let unnamed = || SettingError::new("queue", "is missing; give the queue's URL or name");
        let visibility = |it| seconds("visibility_timeout", it, 1, LONGEST_HOLD);
        let plan = Self {
            queue: options.queue.clone().filter(|queue| !queue.is_empty()).ok_or_else(unnamed)?,
            dead_letter_queue: options.dead_letter_queue.clone(),
            max_messages: options.max_messages.unwrap_or(BATCH),
            concurrent_receives: options.concurrent_receives.unwrap_or(10),
            wait_time: seconds("wait_time", options.wait_time.unwrap_or(second * 20), 0, 20)?,
            poll_interval: options.poll_interval.unwrap_or(milli * 200),
            request_timeout: options.request_timeout.unwrap_or(second * 10),
            visibility_timeout: options.visibility_timeout.map(visibility).transpose()?,
            linger: options.linger.unwrap_or(milli * 10),
            policy: options.failure_policy()?,
            backoff: backoff(options.backoff_type, options.backoff_min, options.backoff_max)?,
            on_success: options.on_success.unwrap_or(Action::Ack),
        };
        SettingError::check_count("max_messages", plan.max_messages, BATCH)?;
        SettingError::check_count("concurrent_receives", plan.concurrent_receives, 1000)?;
        SettingError::check_duration("poll_interval", plan.poll_interval)?;
        SettingError::check_duration("request_timeout", plan.request_timeout)?;
        // An extension lingers too, and may have only half a second to spare.
        if plan.linger > milli * 250 {
            return Err(SettingError::new(
                "linger",
                format!("is {:?}; set at most 250ms", plan.linger),
            ));
        }
        let delay = |action| {
            if let Some(Action::RequeueAfter(delay)) = action { delay } else { Duration::ZERO }
        };
        let delays = [
            ("requeue_min", options.requeue_min.unwrap_or_default()),
            ("requeue_max", options.requeue_max.unwrap_or_default()),
            ("on_success", delay(options.on_success)),
            ("on_failure", delay(options.on_failure)),
        ];
        match delays.into_iter().find(|(_, delay)| *delay > second * LONGEST_HOLD.into()) {
            Some((setting, _)) => Err(SettingError::new(
                setting,
                "is longer than SQS can hide a message; set at most 12 hours",
            )),
            None => Ok(plan),
        }
    }
}

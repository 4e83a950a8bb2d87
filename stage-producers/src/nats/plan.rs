use super::{Options, endpoint::Endpoint, subject};

use stage_core::{Action, FailurePolicy, SettingError};
use std::time::Duration;

const LONGEST_ACK_WAIT: Duration = Duration::from_secs(86_400);
const MOST_PREFETCH: usize = 10_000;
const MOST_ACK_PENDING: usize = i32::MAX as usize;
/// Room for the messages that wait for another try, and for those of other processes.
const SPARE_ACK_PENDING: usize = 100_000;

/// A producer's options, checked and with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) endpoint: Endpoint,
    pub(super) stream: String,
    pub(super) consumer: String,
    pub(super) create: bool,
    pub(super) filter_subject: Option<String>,
    pub(super) ack_wait: Duration,
    max_ack_pending: Option<usize>,
    pub(super) prefetch: usize,
    pub(super) dead_letter_subject: Option<String>,
    pub(super) policy: FailurePolicy,
    pub(super) on_success: Action,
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
            max_ack_pending: options.max_ack_pending,
            prefetch: options.prefetch.unwrap_or(256),
            dead_letter_subject: checked(
                "dead_letter_subject",
                &options.dead_letter_subject,
                subject::check_destination,
            )?,
            policy: options.failure_policy()?,
            on_success: options.on_success.unwrap_or(Action::Ack),
        };
        if let Some(count) = plan.max_ack_pending {
            SettingError::check_count("max_ack_pending", count, MOST_ACK_PENDING)?;
        }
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

    /// That of a consumer which is created for a pipeline with this `budget`.
    pub(super) fn max_ack_pending(&self, budget: Option<usize>) -> usize {
        let roomy = budget.unwrap_or(0).saturating_add(SPARE_ACK_PENDING);
        self.max_ack_pending.unwrap_or(roomy.min(MOST_ACK_PENDING))
    }
}

use super::api::{BATCH, LONGEST_HOLD};
use crate::broker_options::{backoff, merged, seconds, setters};
use serde::Deserialize;
use stage_core::{Action, Backoff, BackoffKind, SettingError};
use std::time::Duration;

/// The options of an [`Sqs`](super::Sqs) producer. It needs a `queue`.
///
/// They deserialize from keys named as the methods are. To let a settings file override the code,
/// [`merge`](Self::merge) what was loaded.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Options {
    queue: Option<String>,
    dead_letter_queue: Option<String>,
    max_messages: Option<usize>,
    max_receives: Option<usize>,
    #[serde(with = "humantime_serde")]
    wait_time: Option<Duration>,
    #[serde(with = "humantime_serde")]
    poll_interval: Option<Duration>,
    #[serde(with = "humantime_serde")]
    request_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    visibility_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    linger: Option<Duration>,
    #[serde(with = "humantime_serde")]
    requeue_min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    requeue_max: Option<Duration>,
    #[serde(with = "humantime_serde")]
    backoff_min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    backoff_max: Option<Duration>,
    backoff_type: Option<BackoffKind>,
    on_success: Option<Action>,
    on_failure: Option<Action>,
}

impl Options {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// The queue's URL, or its name in the client's account.
        queue: impl Into<String>,
        /// The URL or name of a queue for rejected messages. Without one they are deleted.
        dead_letter_queue: impl Into<String>,
        /// The most messages that one request asks for. 10 by default, which is the limit.
        max_messages: usize,
        /// How many requests may overlap while they come back full. 10 by default.
        max_receives: usize,
        /// How long SQS waits for a message. 20 s by default, which is the limit. 0 polls short.
        wait_time: Duration,
        /// With short polling, the wait after an empty reply. 200 ms by default. It doubles with
        /// each further one, up to 25 times this.
        poll_interval: Duration,
        /// How long a request may take, beyond any `wait_time`. 10 s by default.
        request_timeout: Duration,
        /// How far ahead a held message is kept invisible, and so how soon it returns after a
        /// crash. Up to 12 hours. By default the queue's own, or 30 s if that is 0.
        visibility_timeout: Duration,
        /// How long a delete or another change waits for others to share its request. 10 ms by
        /// default, and at most 250 ms.
        linger: Duration,
        /// Without `on_failure`, the delay after a first failure. 1 s by default. It doubles with
        /// each receive.
        requeue_min: Duration,
        /// The longest such delay. 15 minutes by default.
        requeue_max: Duration,
        /// The first wait after an error in receiving. 1 s by default.
        backoff_min: Duration,
        /// The longest such wait. 30 s by default.
        backoff_max: Duration,
        /// How the waits grow. Random-exponential by default. With `Stop`, the producer fails.
        backoff_type: BackoffKind,
        /// What becomes of a message that succeeded. By default it is acked, which deletes it.
        on_success: Action,
        /// What becomes of a message that failed. By default it is requeued with a growing delay,
        /// so that the queue's redrive policy applies.
        on_failure: Action,
    }

    /// These options, overridden by whatever `over` sets.
    pub fn merge(self, over: Self) -> Self {
        merged! { self, over:
            queue dead_letter_queue max_messages max_receives wait_time poll_interval
            request_timeout visibility_timeout linger requeue_min requeue_max backoff_min
            backoff_max backoff_type on_success on_failure
        }
    }

    pub(super) fn plan(&self) -> Result<Plan, SettingError> {
        let (second, milli) = (Duration::from_secs(1), Duration::from_millis(1));
        let unnamed = || SettingError::new("queue", "is missing; give the queue's URL or name");
        let requeue_min = self.requeue_min.unwrap_or(second);
        let visibility = |it| seconds("visibility_timeout", it, 1, LONGEST_HOLD);
        let plan = Plan {
            queue: self.queue.clone().filter(|queue| !queue.is_empty()).ok_or_else(unnamed)?,
            dead_letter_queue: self.dead_letter_queue.clone(),
            max_messages: self.max_messages.unwrap_or(BATCH),
            max_receives: self.max_receives.unwrap_or(10),
            wait_time: seconds("wait_time", self.wait_time.unwrap_or(second * 20), 0, 20)?,
            poll_interval: self.poll_interval.unwrap_or(milli * 200),
            request_timeout: self.request_timeout.unwrap_or(second * 10),
            visibility_timeout: self.visibility_timeout.map(visibility).transpose()?,
            linger: self.linger.unwrap_or(milli * 10),
            requeue: Backoff::exponential(
                requeue_min,
                self.requeue_max.unwrap_or(requeue_min.max(second * 900)),
            ),
            backoff: backoff(self.backoff_type, self.backoff_min, self.backoff_max)?,
            on_success: self.on_success.unwrap_or(Action::Ack),
            on_failure: self.on_failure,
        };
        SettingError::check_count("max_messages", plan.max_messages, BATCH)?;
        SettingError::check_count("max_receives", plan.max_receives, 1000)?;
        SettingError::check_duration("poll_interval", plan.poll_interval)?;
        SettingError::check_duration("request_timeout", plan.request_timeout)?;
        plan.requeue.check("requeue_min")?;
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
            ("requeue_max", plan.requeue.max_delay()),
            ("on_success", delay(self.on_success)),
            ("on_failure", delay(self.on_failure)),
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

/// Options that are checked, with every default filled in. Plain numbers of time are seconds.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) queue: String,
    pub(super) dead_letter_queue: Option<String>,
    pub(super) max_messages: usize,
    pub(super) max_receives: usize,
    pub(super) wait_time: u16,
    pub(super) poll_interval: Duration,
    pub(super) request_timeout: Duration,
    pub(super) visibility_timeout: Option<u16>,
    pub(super) linger: Duration,
    pub(super) requeue: Backoff,
    pub(super) backoff: Backoff,
    pub(super) on_success: Action,
    pub(super) on_failure: Option<Action>,
}

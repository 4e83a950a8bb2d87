use crate::broker::options::{failure_policy, merged, setters};
use serde::Deserialize;
use stage_core::{Action, BackoffKind, FailurePolicy, SettingError};
use std::time::Duration;

/// The options of an [`Sqs`](super::Sqs) producer. It needs a `queue`.
///
/// They deserialize from keys named as the methods are. To let a settings file override the code,
/// [`merge`](Self::merge) what was loaded.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Options {
    pub(super) queue: Option<String>,
    pub(super) dead_letter_queue: Option<String>,
    pub(super) max_messages: Option<usize>,
    pub(super) concurrent_receives: Option<usize>,
    #[serde(with = "humantime_serde")]
    pub(super) wait_time: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) poll_interval: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) request_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) visibility_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) linger: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) requeue_min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) requeue_max: Option<Duration>,
    pub(super) max_failures: Option<u32>,
    #[serde(with = "humantime_serde")]
    pub(super) give_up_after: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) backoff_min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) backoff_max: Option<Duration>,
    pub(super) backoff_type: Option<BackoffKind>,
    pub(super) on_success: Option<Action>,
    pub(super) on_failure: Option<Action>,
}

impl Options {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
            /// The queue's URL, or its name in the client's account. An AWS URL sets the region.
            queue: impl Into<String>,
            /// The URL or name of a queue for messages that are given up. By default that of the
    /// redrive policy, if there is one. A name is looked up in the region of `queue`.
    dead_letter_queue: impl Into<String>,
            /// The most messages that one request asks for. 10 by default, which is the limit.
            max_messages: usize,
            /// How many requests may overlap while they come back full. 10 by default.
            concurrent_receives: usize,
            /// How long SQS waits for a message. 20 s by default, which is the limit. 0 polls short.
            wait_time: Duration,
            /// The wait after an empty reply to a short poll, or to a long one that did not wait.
            /// 200 ms by default. It doubles with each further one, up to 25 times this.
            poll_interval: Duration,
            /// How long a request may take, beyond any `wait_time`. 10 s by default.
            request_timeout: Duration,
            /// How far ahead a held message is kept invisible, and so how soon it returns after a
            /// crash. Up to 12 hours. By default the queue's own, or 30 s if that is 0.
            visibility_timeout: Duration,
            /// How long a delete or another change waits for others to share its request. 10 ms by
            /// default, and at most 250 ms.
            linger: Duration,
            /// The delay after a message's first failure. 1 s by default. It doubles with each further one.
            requeue_min: Duration,
            /// The longest such delay. 1 minute by default.
            requeue_max: Duration,
            /// A pipeline gives a message up when it has failed this often while others succeed. 10 by
            /// default.
            max_failures: u32,
            /// Or when it has failed for this long while others succeed, however many others fail.
            /// 1 day by default.
            give_up_after: Duration,
            /// The first wait after an error in receiving. 1 s by default.
            backoff_min: Duration,
            /// The longest such wait. 30 s by default.
            backoff_max: Duration,
            /// How the waits grow. Random-exponential by default. With `Stop`, the producer fails.
            backoff_type: BackoffKind,
            /// What becomes of a message that succeeded. By default it is acked, which deletes it.
            on_success: Action,
            /// What becomes of every message that fails, in place of the [`FailurePolicy`].
            on_failure: Action,
        }

    /// These options, overridden by whatever `over` sets.
    pub fn merge(self, over: Self) -> Self {
        merged! { self, over:
            queue dead_letter_queue max_messages concurrent_receives wait_time poll_interval
            request_timeout visibility_timeout linger requeue_min requeue_max backoff_min
            backoff_max backoff_type on_success on_failure max_failures give_up_after
        }
    }

    /// The policy for as long as the queue's redrive policy is unknown.
    pub(super) fn failure_policy(&self) -> Result<FailurePolicy, SettingError> {
        let policy = failure_policy(
            (self.requeue_min, self.requeue_max),
            (self.max_failures, self.give_up_after),
            self.on_failure,
        )?;
        Ok(policy.has_dead_letters(self.dead_letter_queue.is_some()).limits_deliveries(true))
    }
}

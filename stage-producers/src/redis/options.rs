use crate::broker::options::{Secret, failure_policy, merged, setters};
use serde::Deserialize;
use stage_core::{Action, BackoffKind, FailurePolicy, SettingError};
use std::{path::PathBuf, time::Duration};

/// The options of a [`Redis`](super::Redis) producer, which needs a `url`, a `stream` and a `group`,
/// or of a [`publisher`](super::publisher()), which needs the first two.
///
/// They deserialize from keys named as the methods are. To let a settings file override the code,
/// [`merge`](Self::merge) what was loaded.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Options {
    pub(super) url: Option<Secret>,
    pub(super) username: Option<String>,
    pub(super) password: Option<Secret>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) cert_file: Option<PathBuf>,
    pub(super) key_file: Option<PathBuf>,
    #[serde(with = "humantime_serde")]
    pub(super) timeout: Option<Duration>,
    pub(super) stream: Option<String>,
    pub(super) group: Option<String>,
    pub(super) consumer: Option<String>,
    pub(super) start: Option<Start>,
    #[serde(with = "humantime_serde")]
    pub(super) claim_after: Option<Duration>,
    pub(super) prefetch: Option<usize>,
    pub(super) max_deliveries: Option<u32>,
    pub(super) dead_letter_stream: Option<String>,
    pub(super) max_len: Option<u64>,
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

/// Where a new group begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Start {
    /// At the oldest entry of the stream.
    #[default]
    Earliest,
    /// After the newest entry.
    Latest,
}

impl Options {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The server, as `redis://[user:password@]host[:port][/database]`. With `rediss` it uses TLS.
    pub fn url(mut self, url: impl Into<String>) -> Self {
        self.url = Some(Secret(url.into()));
        self
    }

    /// The password, in place of the URL's.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(Secret(password.into()));
        self
    }

    setters! {
            /// The user, in place of the URL's.
            username: impl Into<String>,
            /// A PEM file of the authorities to trust, in place of the system's.
            ca_file: impl Into<PathBuf>,
            /// A PEM file with the client's certificate.
            cert_file: impl Into<PathBuf>,
            /// A PEM file with the key of that certificate.
            key_file: impl Into<PathBuf>,
            /// How long connecting, or a request, may take. 10 s by default.
            timeout: Duration,
            /// The key of the stream. It is created if it is missing.
            stream: impl Into<String>,
            /// The consumer group. It is created if it is missing.
            group: impl Into<String>,
            /// This producer's name in the group, which no other running process may have. At its start
            /// it takes up what is pending under that name. By default the name is random.
            consumer: impl Into<String>,
            /// Where a new group begins. At the earliest entry by default.
            start: Start,
            /// How long an entry must go unrenewed before it is taken from its consumer, and so how
            /// soon it returns after a crash. 30 s by default. Give the whole group the same.
            claim_after: Duration,
            /// The most entries that are read ahead of demand while handlers are quick. 1,000 by
            /// default. With 0 none are.
            prefetch: usize,
            /// An entry is rejected when this many of its deliveries have ended in a requeue or a
            /// crash. A pipeline then holds failing entries, so an outage uses none. No limit by default.
            max_deliveries: u32,
            /// The key of a stream for entries that are given up. Without one they are kept, and an
    /// explicit reject only acknowledges them.
            dead_letter_stream: impl Into<String>,
            /// A publisher trims each stream that it writes to about this many entries, whether or not
            /// the others have been read. By default nothing is trimmed.
            max_len: u64,
            /// The delay after a message's first failure. 1 s by default. It doubles with each further one.
            requeue_min: Duration,
            /// The longest such delay. 1 minute by default.
            requeue_max: Duration,
            /// A pipeline gives a message up when it has failed this often while others succeed. By
            /// default `max_deliveries`, or else 10.
            max_failures: u32,
            /// Or when it has failed for this long while others succeed, however many others fail.
            /// 1 day by default.
            give_up_after: Duration,
            /// The first wait after an error in connecting or reading. 1 s by default.
            backoff_min: Duration,
            /// The longest such wait. 30 s by default.
            backoff_max: Duration,
            /// How the waits grow. Random-exponential by default. With `Stop`, the producer fails.
            backoff_type: BackoffKind,
            /// What becomes of a message that succeeded. By default it is acked.
            on_success: Action,
            /// What becomes of every message that fails, in place of the [`FailurePolicy`].
            on_failure: Action,
        }

    /// These options, overridden by whatever `over` sets.
    pub fn merge(self, over: Self) -> Self {
        merged! { self, over:
            url username password ca_file cert_file key_file timeout stream group consumer start
            claim_after prefetch max_deliveries dead_letter_stream max_len requeue_min requeue_max
            backoff_min backoff_max backoff_type on_success on_failure max_failures give_up_after
        }
    }

    pub(super) fn failure_policy(&self) -> Result<FailurePolicy, SettingError> {
        if self.max_deliveries == Some(0) {
            let problem = "is 0; set at least 1, or leave it out for no limit";
            return Err(SettingError::new("max_deliveries", problem));
        }
        let policy = failure_policy(
            (self.requeue_min, self.requeue_max),
            (self.max_failures.or(self.max_deliveries), self.give_up_after),
            self.on_failure,
        )?;
        let policy = policy.has_dead_letters(self.dead_letter_stream.is_some());
        Ok(policy.limits_deliveries(self.max_deliveries.is_some()))
    }
}

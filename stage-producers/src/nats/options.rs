use crate::broker::options::{Secret, failure_policy, merged, setters};
use serde::Deserialize;
use stage_core::{Action, BackoffKind, FailurePolicy, SettingError};
use std::{path::PathBuf, time::Duration};

/// The options of a [`Nats`](super::Nats) producer, which needs a `url`, a `stream` and a
/// `consumer`, and of a [`publisher`](super::publisher()), which needs a `url`.
///
/// They deserialize from keys named as the methods are. To let a settings file override the code,
/// [`merge`](Self::merge) what was loaded. Its `Debug` shows no URL, password or token.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Options {
    pub(super) url: Option<Secret>,
    pub(super) username: Option<String>,
    pub(super) password: Option<Secret>,
    pub(super) token: Option<Secret>,
    pub(super) credentials_file: Option<PathBuf>,
    pub(super) tls: Option<bool>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) cert_file: Option<PathBuf>,
    pub(super) key_file: Option<PathBuf>,
    #[serde(with = "humantime_serde")]
    pub(super) timeout: Option<Duration>,
    pub(super) subject: Option<String>,
    pub(super) stream: Option<String>,
    pub(super) consumer: Option<String>,
    pub(super) create: Option<bool>,
    pub(super) filter_subject: Option<String>,
    #[serde(with = "humantime_serde")]
    pub(super) ack_wait: Option<Duration>,
    pub(super) max_ack_pending: Option<usize>,
    pub(super) prefetch: Option<usize>,
    pub(super) dead_letter_subject: Option<String>,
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

    /// The server, as `nats://host:port` or `tls://host:port`. For a cluster, give several with
    /// commas between them. `user:password@` or `token@` may precede the host, percent-encoded.
    pub fn url(mut self, url: impl Into<String>) -> Self {
        self.url = Some(Secret(url.into()));
        self
    }

    /// The password of the `username`.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(Secret(password.into()));
        self
    }

    /// A token to log in with.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(Secret(token.into()));
        self
    }

    setters! {
        /// The user to log in as.
        username: impl Into<String>,
        /// A `.creds` file to log in with. It is read again for each connection.
        credentials_file: impl Into<PathBuf>,
        /// Whether to insist on TLS. By default it does with `tls://` or any of the three files.
        tls: bool,
        /// A PEM file of the certificate authorities to trust, in place of the system's.
        ca_file: impl Into<PathBuf>,
        /// A PEM file of the client's certificate.
        cert_file: impl Into<PathBuf>,
        /// A PEM file of that certificate's private key.
        key_file: impl Into<PathBuf>,
        /// How long connecting or a request may take, and a connection be silent. 10 s by default.
        timeout: Duration,
        /// Where a publisher sends the messages that have no destination of their own.
        subject: impl Into<String>,
        /// The stream to read. It must exist.
        stream: impl Into<String>,
        /// The name of a durable pull consumer of that stream. Those who use it share the work.
        consumer: impl Into<String>,
        /// Whether to create the consumer whenever it is missing. It then begins at the oldest
        /// message. One that exists is never changed. False by default.
        create: bool,
        /// The subjects that the consumer reads, with wildcards. All of the stream's by default.
        filter_subject: impl Into<String>,
        /// For a consumer that is created, how soon a message returns after a crash. 30 s by
        /// default.
        ack_wait: Duration,
        /// For a consumer that is created, how many messages may be unsettled or wait out a delay,
        /// in all processes together. By default 100,000 more than the pipeline's budget.
        max_ack_pending: usize,
        /// The most messages that are fetched beyond demand, while handlers are quick. 256 by
        /// default.
        prefetch: usize,
        /// Where messages that are given up are published. A stream must store it. Without one
        /// they are kept, and an explicit reject only terminates them.
        dead_letter_subject: impl Into<String>,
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
        /// The first wait after an error in connecting or pulling. 1 s by default.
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
            url username password token credentials_file tls ca_file cert_file key_file timeout
            subject stream consumer create filter_subject ack_wait max_ack_pending prefetch
            dead_letter_subject requeue_min requeue_max backoff_min backoff_max backoff_type
            on_success on_failure max_failures give_up_after
        }
    }

    /// The policy, until the consumer has said whether it limits deliveries.
    pub(super) fn failure_policy(&self) -> Result<FailurePolicy, SettingError> {
        let policy = failure_policy(
            (self.requeue_min, self.requeue_max),
            (self.max_failures, self.give_up_after),
            self.on_failure,
        )?;
        Ok(policy.has_dead_letters(self.dead_letter_subject.is_some()))
    }
}

use super::properties::Properties;
use crate::broker::options::{Secret, merged, setters};
use serde::Deserialize;
use stage_core::Action;
use std::{path::PathBuf, time::Duration};

/// Where a group begins on a topic that it has never read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Start {
    /// At the oldest record.
    Earliest,
    /// At the end. A partition that is added later is still read from its beginning, and so is a
    /// topic that appears while the producer runs.
    Latest,
}

/// Which records are handled one at a time, in the order of their offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Order {
    /// Those of a partition that have the same key. Records with no key have no order.
    Key,
    /// All those of a partition.
    Partition,
    /// None.
    None,
}

/// A SASL mechanism.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub enum SaslMechanism {
    /// `PLAIN`, which sends the password as it is. Use it with TLS.
    #[serde(rename = "plain")]
    Plain,
    /// `SCRAM-SHA-256`.
    #[serde(rename = "scram_sha_256")]
    ScramSha256,
    /// `SCRAM-SHA-512`.
    #[serde(rename = "scram_sha_512")]
    ScramSha512,
}

/// The options of a [`Kafka`](super::Kafka) producer. It needs `brokers`, a `group`, and a `topic`
/// or a `pattern`.
///
/// They deserialize from keys named as the methods are, with `topics` and `properties` for what
/// `topic` and `property` add. To let a settings file override the code, [`merge`](Self::merge)
/// what was loaded. Its `Debug` shows no password, and no value of a property.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Options {
    pub(super) brokers: Option<Vec<Secret>>,
    pub(super) group: Option<String>,
    pub(super) topics: Option<Vec<String>>,
    pub(super) pattern: Option<String>,
    pub(super) start: Option<Start>,
    pub(super) order: Option<Order>,
    pub(super) tls: Option<bool>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) cert_file: Option<PathBuf>,
    pub(super) key_file: Option<PathBuf>,
    pub(super) sasl_mechanism: Option<SaslMechanism>,
    pub(super) username: Option<String>,
    pub(super) password: Option<Secret>,
    #[serde(with = "humantime_serde")]
    pub(super) timeout: Option<Duration>,
    pub(super) dead_letter_topic: Option<String>,
    #[serde(with = "humantime_serde")]
    pub(super) commit_interval: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) revoke_timeout: Option<Duration>,
    pub(super) max_ahead: Option<usize>,
    #[serde(with = "humantime_serde")]
    pub(super) requeue_min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) requeue_max: Option<Duration>,
    pub(super) max_failures: Option<u32>,
    #[serde(with = "humantime_serde")]
    pub(super) give_up_after: Option<Duration>,
    pub(super) on_success: Option<Action>,
    pub(super) on_failure: Option<Action>,
    pub(super) properties: Properties,
}

impl Options {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The brokers to ask first, as `host:port` with commas between them.
    pub fn brokers(mut self, brokers: impl Into<String>) -> Self {
        self.brokers = Some(vec![Secret(brokers.into())]);
        self
    }

    /// Adds one of the `topics`.
    pub fn topic(mut self, topic: impl Into<String>) -> Self {
        self.topics.get_or_insert_default().push(topic.into());
        self
    }

    /// The password for SASL.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(Secret(password.into()));
        self
    }

    /// Sets one of librdkafka's `properties`, such as `client.id`. One that would break a
    /// guarantee, or that has an option of its own, is refused at the start.
    pub fn property(mut self, name: impl Into<String>, value: impl ToString) -> Self {
        self.properties.0.insert(name.into(), Secret(value.to_string()));
        self
    }

    setters! {
        /// The consumer group. Its members share the partitions, and its offsets.
        group: impl Into<String>,
        /// Reads every topic whose name begins with a match of this regular expression.
        pattern: impl Into<String>,
        /// Where a new group begins. At the earliest record by default.
        start: Start,
        /// Which records keep their order. Those with the same key by default.
        order: Order,
        /// Whether to use TLS. By default it is used with any of the three files.
        tls: bool,
        /// A PEM file of the certificate authorities to trust, in place of the system's.
        ca_file: impl Into<PathBuf>,
        /// A PEM file of the client's certificate.
        cert_file: impl Into<PathBuf>,
        /// A PEM file of that certificate's private key.
        key_file: impl Into<PathBuf>,
        /// How to log in, given a `username`. `Plain` by default.
        sasl_mechanism: SaslMechanism,
        /// The user for SASL.
        username: impl Into<String>,
        /// How long the start waits for the brokers, a stop for its last commit, and a write for
        /// its confirm. 10 s by default.
        timeout: Duration,
        /// The topic for records that are given up, unless the pipeline has its own `dead_letters`.
        /// With neither, they are kept.
        dead_letter_topic: impl Into<String>,
        /// How often to commit. 1 s by default.
        commit_interval: Duration,
        /// How long a rebalance waits for the running records of a partition. 10 s by default.
        revoke_timeout: Duration,
        /// How many records a partition may be read past its oldest unfinished one. 100,000 by
        /// default.
        max_ahead: usize,
        /// The delay after a record's first failure. 1 s by default. It doubles with each further one.
        requeue_min: Duration,
        /// The longest such delay. 1 minute by default.
        requeue_max: Duration,
        /// A record is given up when it has failed this often while others succeed. 10 by default.
        max_failures: u32,
        /// It is also given up when it has failed for this long while others succeed, however many
        /// fail with it. 1 day by default.
        give_up_after: Duration,
        /// What becomes of a record that succeeded. By default it is acked.
        on_success: Action,
        /// What becomes of every record that fails, in place of the
        /// [policy](crate::FailurePolicy). `Ack` skips it.
        on_failure: Action,
    }

    /// These options, overridden by whatever `over` sets.
    pub fn merge(mut self, over: Self) -> Self {
        if over.topics.is_some() || over.pattern.is_some() {
            (self.topics, self.pattern) = (None, None);
        }
        merged! { self, over:
            brokers group topics pattern start order tls ca_file cert_file key_file sasl_mechanism
            username password timeout dead_letter_topic commit_interval revoke_timeout max_ahead
            requeue_min requeue_max max_failures give_up_after on_success on_failure;
            properties: Properties(self.properties.0.into_iter().chain(over.properties.0).collect()),
        }
    }
}

//! The options, as librdkafka's properties.

use super::{Options, SaslMechanism, properties::Properties};
use crate::broker::options::Secret;
use rdkafka::{ClientConfig, config::RDKafkaLogLevel, error::KafkaError};
use stage_core::SettingError;
use std::{fmt, fs::File};

/// Properties that users may not change: each with the value that it has, if any, and why.
const FIXED: [(&str, Option<&str>, &str); 13] = [
    ("enable.auto.commit", Some("false"), COMMITS),
    ("auto.commit.enable", None, COMMITS),
    ("enable.auto.offset.store", Some("false"), COMMITS),
    ("offset.store.method", None, "would keep offsets from the group; remove it"),
    ("auto.offset.reset", Some("earliest"), "could skip records; set `start` instead"),
    ("group.id", None, "has an option of its own; set `group` instead"),
    ("bootstrap.servers", None, "has an option of its own; set `brokers` instead"),
    ("metadata.broker.list", None, "has an option of its own; set `brokers` instead"),
    ("enable.idempotence", Some("true"), WRITES),
    ("acks", Some("all"), WRITES),
    ("request.required.acks", None, WRITES),
    ("delivery.report.only.error", None, "would leave each write unconfirmed; remove it"),
    ("transactional.id", None, WRITES),
];
const COMMITS: &str = "would commit records that are not finished; remove it";
const WRITES: &str = "could lose a record that is written; remove it";

const DEFAULTS: [(&str, &str); 10] = [
    ("client.id", "stage"),
    // For each partition, as each has a queue of its own.
    ("queued.max.messages.kbytes", "2048"),
    // The size counts only payloads, and a record costs the client some hundred bytes more.
    ("queued.min.messages", "20000"),
    // A partition whose queue has room again waits for both before it is fetched.
    ("fetch.queue.backoff.ms", "10"),
    ("fetch.wait.max.ms", "100"),
    ("topic.metadata.refresh.interval.ms", "30000"),
    ("socket.timeout.ms", "20000"),
    ("socket.keepalive.enable", "true"),
    ("reconnect.backoff.max.ms", "5000"),
    // The partitioner of Java's client, so that a key has the same partition for both.
    ("partitioner", "murmur2_random"),
];

/// The new group protocol refuses these, as the broker sets them.
const CLASSIC_DEFAULTS: [(&str, &str); 2] =
    [("partition.assignment.strategy", "cooperative-sticky"), ("session.timeout.ms", "15000")];

/// Its `Debug` shows only the values that cannot be secret.
#[derive(Clone)]
pub(super) struct Config {
    own: Vec<(&'static str, String)>,
    password: Option<Secret>,
    properties: Properties,
}

impl Config {
    pub(super) fn new(options: &Options) -> Result<Self, SettingError> {
        for (name, Secret(value)) in &options.properties.0 {
            let plain = name.strip_prefix("topic.").unwrap_or(name);
            let fixed = FIXED.iter().find(|it| it.0 == plain && it.1 != Some(value));
            if let Some((.., why)) = fixed {
                return Err(SettingError::new(format!("properties.{name}"), *why));
            }
        }
        let mut own = vec![("bootstrap.servers", brokers(options)?)];
        own.extend(security(options)?);
        Ok(Self { own, password: options.password.clone(), properties: options.properties.clone() })
    }

    pub(super) fn brokers(&self) -> &str {
        &self.own[0].1
    }

    /// What a user has set a property to.
    pub(super) fn property(&self, name: &str) -> Option<&str> {
        self.properties.0.get(name).map(|value| value.0.as_str())
    }

    /// The properties of a client that has these `defaults` beside the usual.
    pub(super) fn client(&self, defaults: &[(&str, &str)]) -> ClientConfig {
        // librdkafka would have OpenSSL torn down at exit, under any client that is still closing.
        openssl_sys::init();
        let mut config = ClientConfig::new();
        let fixed = FIXED.iter().filter_map(|&(name, value, _)| Some((name, value?)));
        let own = self.own.iter().map(|(name, value)| (*name, value.as_str()));
        let password = self.password.iter().map(|it| ("sasl.password", it.0.as_str()));
        let users = self.properties.0.iter().map(|(name, value)| (name.as_str(), value.0.as_str()));
        let defaults = DEFAULTS.iter().chain(defaults).copied();
        for (name, value) in defaults.chain(fixed).chain(own).chain(password).chain(users) {
            config.set(name, value);
        }
        let is_verbose = self.property("debug").is_some();
        config.set_log_level(if is_verbose {
            RDKafkaLogLevel::Debug
        } else {
            RDKafkaLogLevel::Warning
        });
        config
    }

    pub(super) fn consumer(&self, group: &str) -> ClientConfig {
        let is_classic = self.property("group.protocol").is_none_or(|it| it == "classic");
        let mut config = self.client(if is_classic { &CLASSIC_DEFAULTS } else { &[] });
        config.set("group.id", group);
        config
    }
}

/// Why librdkafka has made no client. rdkafka's own text would have the property's value.
pub(super) fn refusal(error: KafkaError) -> SettingError {
    match error {
        KafkaError::ClientConfig(_, reason, name, _) => {
            SettingError::new(format!("properties.{name}"), format!("is refused: {reason}"))
        }
        KafkaError::Nul(_) => SettingError::new("properties", "or an option has a NUL; remove it"),
        error => SettingError::new("properties", format!("or the options are refused: {error}")),
    }
}

fn brokers(options: &Options) -> Result<String, SettingError> {
    let given = options.brokers.iter().flatten().flat_map(|it| it.0.split(','));
    let brokers = Vec::from_iter(given.map(str::trim).filter(|it| !it.is_empty()));
    let problem = match brokers.join(",") {
        list if list.is_empty() => "is missing; give one or more, as `host:port`",
        list if list.contains('@') => "has a login in it; set `username` and `password` instead",
        list => return Ok(list),
    };
    Err(SettingError::new("brokers", problem))
}

fn security(options: &Options) -> Result<Vec<(&'static str, String)>, SettingError> {
    if options.cert_file.is_some() != options.key_file.is_some() {
        return Err(SettingError::new("cert_file", "and `key_file` go together; set both"));
    }
    if options.username.is_some() != options.password.is_some() {
        return Err(SettingError::new("username", "and `password` go together; set both"));
    }
    let mut properties = Vec::new();
    for (setting, name, path) in [
        ("ca_file", "ssl.ca.location", &options.ca_file),
        ("cert_file", "ssl.certificate.location", &options.cert_file),
        ("key_file", "ssl.key.location", &options.key_file),
    ] {
        let Some(path) = path else { continue };
        File::open(path).map_err(|error| {
            SettingError::new(
                setting,
                format!("is {}, which cannot be read: {error}", path.display()),
            )
        })?;
        properties.push((name, path.display().to_string()));
    }
    let protocol = match (options.username.is_some(), options.tls.unwrap_or(!properties.is_empty()))
    {
        (false, false) => "plaintext",
        (false, true) => "ssl",
        (true, false) => "sasl_plaintext",
        (true, true) => "sasl_ssl",
    };
    properties.push(("security.protocol", protocol.into()));
    if let Some(username) = &options.username {
        let mechanism = match options.sasl_mechanism.unwrap_or(SaslMechanism::Plain) {
            SaslMechanism::Plain => "PLAIN",
            SaslMechanism::ScramSha256 => "SCRAM-SHA-256",
            SaslMechanism::ScramSha512 => "SCRAM-SHA-512",
        };
        properties.push(("sasl.username", username.clone()));
        // This property has two names, of which librdkafka would take either.
        if !options.properties.0.contains_key("sasl.mechanisms") {
            properties.push(("sasl.mechanism", mechanism.into()));
        }
    }
    Ok(properties)
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.own.iter().cloned()).entries(&self.properties.0).finish()
    }
}

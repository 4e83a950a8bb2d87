//! What the client says of its errors, as the stage's status.

use super::{group::Member, plan::Plan};
use crate::broker::status::Status;
use parking_lot::Mutex;
use rdkafka::{
    TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
    metadata::MetadataTopic,
};
use stage_core::Failure;
use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

/// An error that goes on is repeated more often than this.
const QUIET: Duration = Duration::from_secs(2);

/// The client tells of errors but not of their end, so the brokers are asked after each.
pub(super) struct Errors {
    status: Status,
    brokers: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The latest error of a connection, which says more than that all brokers are down.
    cause: Option<Failure>,
    /// When there was last an error, if the brokers have not been found well since.
    failed_at: Option<Instant>,
    fatal: Option<Failure>,
}

impl Errors {
    pub(super) fn new(status: Status, plan: &Plan) -> Self {
        Self { status, brokers: plan.config.brokers().into(), state: Mutex::default() }
    }

    pub(super) fn note(&self, error: &KafkaError, reason: &str) {
        let (text, mut state) = (format!("Kafka at {}: {reason}", self.brokers), self.state.lock());
        let failure = match error.rdkafka_error_code() {
            Some(Code::PartitionEOF) => return,
            // The client also says this of idle connections, and connects again by itself.
            Some(Code::BrokerTransportFailure | Code::Resolve | Code::OperationTimedOut) => {
                state.cause = Some(text.into());
                return;
            }
            Some(Code::AllBrokersDown) => state.cause.clone().unwrap_or(text.into()),
            Some(Code::Authentication | Code::SaslAuthenticationFailed | Code::SSL) => {
                state.cause.insert(Failure::permanent(text)).clone()
            }
            Some(Code::Fatal) => state.fatal.insert(Failure::permanent(text)).clone(),
            _ => text.into(),
        };
        drop(state);
        self.report(&failure);
    }

    pub(super) fn report(&self, failure: &Failure) {
        self.state.lock().failed_at = Some(Instant::now());
        self.status.note("consume", Some(&Failure::permanent(failure.clone())));
    }

    /// The error after which the client is of no more use.
    pub(super) fn fatal(&self) -> Option<Failure> {
        self.state.lock().fatal.clone()
    }

    /// Why no broker can be reached, if the client has given up on all.
    pub(super) fn outage(&self) -> Option<Failure> {
        let state = self.state.lock();
        state.failed_at.and(state.cause.clone())
    }

    /// If errors have ceased, asks the brokers whether all is well.
    pub(super) fn review(&self, consumer: &BaseConsumer<Member>, plan: &Plan) {
        let Some(failed_at) = self.state.lock().failed_at.filter(|it| it.elapsed() >= QUIET) else {
            return;
        };
        let timeout = plan.timeout.min(Duration::from_secs(5));
        let found = find_topics(consumer, plan, timeout).and_then(|topics| {
            // Only the group's coordinator answers this, and only if the group may be used.
            let mut any = TopicPartitionList::new();
            topics.iter().take(1).for_each(|topic| _ = any.add_partition(topic, 0));
            let asked = (any.count() > 0).then(|| consumer.committed_offsets(any, timeout));
            asked
                .transpose()
                .map_err(|error| format!("Kafka group `{}`: {error}", plan.group).into())
        });
        let mut state = self.state.lock();
        match found {
            Ok(_) if state.failed_at == Some(failed_at) => {
                (state.failed_at, state.cause) = (None, None);
                self.status.note("consume", None);
            }
            Ok(_) => {}
            Err(failure) => {
                let failure =
                    state.cause.take().filter(|_| !failure.is_permanent()).unwrap_or(failure);
                drop(state);
                self.report(&failure);
            }
        }
    }
}

/// Gives the topics that the producer may read. The failure is permanent if one that the options
/// name is missing or forbidden.
pub(super) fn find_topics(
    consumer: &BaseConsumer<Member>,
    plan: &Plan,
    timeout: Duration,
) -> Result<HashSet<String>, Failure> {
    let named = plan.topics.iter().chain(&plan.dead_letter_topic).map(|it| Some(it.as_str()));
    let mut found = HashSet::new();
    for name in named.chain(plan.pattern.as_ref().map(|_| None)) {
        let metadata = consumer.fetch_metadata(name, timeout).map_err(|error| {
            format!("Kafka at {} does not answer: {error}", plan.config.brokers())
        })?;
        for topic in metadata.topics() {
            name.map_or(Ok(()), |_| check(topic))?;
            found.insert(topic.name().to_owned());
        }
    }
    Ok(found)
}

fn check(topic: &MetadataTopic) -> Result<(), Failure> {
    let name = topic.name();
    match topic.error().map(Code::from) {
        Some(Code::UnknownTopicOrPartition | Code::UnknownTopic) => Err(Failure::permanent(
            format!("Kafka has no topic `{name}`; create it, or correct the name"),
        )),
        Some(code @ (Code::TopicAuthorizationFailed | Code::InvalidTopic)) => {
            Err(Failure::permanent(format!("Kafka refuses the topic `{name}`: {code}")))
        }
        Some(code) => Err(format!("Kafka topic `{name}`: {code}").into()),
        None => Ok(()),
    }
}

/// Passes on a line of librdkafka's log.
pub(super) fn log(level: RDKafkaLogLevel, facility: &str, text: &str) {
    // The first is about a property for the other kind of client. The second comes as an error too.
    let is_noise = matches!(facility, "CONFWARN" | "FAIL");
    if level as i32 <= RDKafkaLogLevel::Warning as i32 && !is_noise {
        tracing::warn!(target: "librdkafka", facility, "{text}");
    } else {
        tracing::debug!(target: "librdkafka", facility, "{text}");
    }
}

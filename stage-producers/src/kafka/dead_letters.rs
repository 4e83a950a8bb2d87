use super::{Delivery, plan::Plan, status::log};
use crate::broker::status::Status;
use parking_lot::Mutex;
use rdkafka::{
    ClientContext,
    config::RDKafkaLogLevel,
    error::{KafkaError, KafkaResult},
    message::{Header, OwnedHeaders},
    producer::{DeliveryFuture, FutureProducer, FutureRecord},
};
use stage_core::{Backoff, Failure};
use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

const BETWEEN_TRIES: Backoff =
    Backoff::random_exponential(Duration::from_millis(500), Duration::from_secs(10));

/// A reason is cut to this many bytes.
const LONGEST_REASON: usize = 1000;

const DEFAULTS: [(&str, &str); 3] = [
    ("message.timeout.ms", "30000"),
    // A record that one topic has taken should not be refused before the broker has seen it.
    ("message.max.bytes", "1000000000"),
    ("allow.auto.create.topics", "false"),
];

/// Writes rejected records to the dead-letter topic.
pub(super) struct DeadLetters {
    /// `None` once it is closed.
    client: Mutex<Option<FutureProducer<Logger>>>,
    topic: String,
    group: String,
    status: Status,
}

struct Logger;

impl ClientContext for Logger {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, text: &str) {
        log(level, facility, text);
    }

    /// What matters is told with each record.
    fn error(&self, _: KafkaError, reason: &str) {
        tracing::debug!(reason, "the client for dead letters has met an error");
    }
}

impl DeadLetters {
    pub(super) fn new(plan: &Plan, topic: String, status: Status) -> KafkaResult<Self> {
        let client = Mutex::new(Some(plan.config.client(&DEFAULTS).create_with_context(Logger)?));
        Ok(Self { client, topic, group: plan.group.clone(), status })
    }

    /// Tries for as long as the record `is_wanted`, and says whether the brokers have confirmed it.
    ///
    /// The first try is queued by this call, so that records keep their order.
    pub(super) fn write<F: Fn() -> bool>(
        self: Arc<Self>,
        delivery: Delivery,
        reason: Option<Failure>,
        is_wanted: F,
    ) -> impl Future<Output = bool> + use<F> {
        let mut reason = reason.map_or(String::new(), |it| it.to_string());
        reason.truncate(reason.floor_char_boundary(LONGEST_REASON));
        let mut sent = self.send(&delivery, &reason);
        async move {
            for failures in 1.. {
                let error = match sent {
                    Ok(confirm) => match confirm.await {
                        Ok(Ok(_)) => break,
                        Ok(Err((error, _))) => error,
                        Err(_) => return false,
                    },
                    Err(error) => error,
                };
                let (from, to) =
                    ((delivery.topic(), delivery.partition(), delivery.offset()), &self.topic);
                let text = format!(
                    "offset {} of {}/{} cannot be written to `{to}`: {error}",
                    from.2, from.0, from.1
                );
                self.status.note("dead letter", Some(&Failure::permanent(text)));
                tokio::time::sleep(BETWEEN_TRIES.delay(failures).unwrap_or_default()).await;
                if !is_wanted() {
                    self.status.note("dead letter", None);
                    return false;
                }
                sent = self.send(&delivery, &reason);
            }
            self.status.note("dead letter", None);
            true
        }
    }

    fn send(&self, delivery: &Delivery, reason: &str) -> KafkaResult<DeliveryFuture> {
        let since_1970 =
            delivery.timestamp().and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
        let origin = [
            ("stage-topic", delivery.topic().to_owned()),
            ("stage-partition", delivery.partition().to_string()),
            ("stage-offset", delivery.offset().to_string()),
            ("stage-timestamp", since_1970.map_or(String::new(), |it| it.as_millis().to_string())),
            ("stage-group", self.group.clone()),
            ("stage-reason", reason.to_owned()),
        ];
        let origin = origin.iter().map(|(name, value)| (*name, Some(value.as_bytes())));
        let add = |headers: OwnedHeaders, (key, value)| headers.insert(Header { key, value });
        let mut record = FutureRecord::to(&self.topic);
        record.headers = Some(delivery.headers().chain(origin).fold(OwnedHeaders::new(), add));
        (record.key, record.payload) = (delivery.key(), delivery.payload());
        let client = self.client.lock();
        client.as_ref().ok_or(KafkaError::Canceled)?.send_result(record).map_err(|it| it.0)
    }

    /// Blocks until the client's threads have ended.
    pub(super) fn close(&self) {
        let client = self.client.lock().take();
        drop(client);
    }
}

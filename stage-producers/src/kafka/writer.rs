use super::{
    config::{Config, refusal},
    status::log,
};
use crate::publish::Outgoing;
use parking_lot::Mutex;
use rdkafka::{
    ClientContext, Message,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::{Header, OwnedHeaders},
    producer::{DeliveryFuture, FutureProducer, FutureRecord},
};
use stage_core::{Failure, SettingError};
use std::{sync::Arc, thread, time::Duration};

/// An idempotent client that writes records.
pub(super) struct Writer {
    /// `None` only while it is dropped.
    client: Option<FutureProducer<Logger>>,
    last_error: LastError,
}

/// A writer that is replaced when an error has left it of no more use.
pub(super) struct SharedWriter {
    config: Config,
    timeout: Duration,
    batches: bool,
    current: Mutex<Arc<Writer>>,
}

impl SharedWriter {
    pub(super) fn new(
        config: Config,
        timeout: Duration,
        batches: bool,
    ) -> Result<Self, SettingError> {
        let current = Mutex::new(Arc::new(Writer::new(&config, timeout, batches)?));
        Ok(Self { config, timeout, batches, current })
    }

    pub(super) fn get(&self) -> Arc<Writer> {
        let mut writer = self.current.lock();
        if writer.is_broken()
            && let Ok(new) = Writer::new(&self.config, self.timeout, self.batches)
        {
            *writer = Arc::new(new);
        }
        writer.clone()
    }
}

/// The latest error of a connection. A record's own says only that it has timed out.
type LastError = Arc<Mutex<Option<String>>>;

struct Logger(LastError);

/// A record that was not written.
#[derive(Clone)]
pub(super) struct WriteError {
    pub(super) code: Option<Code>,
    pub(super) failure: Failure,
}

impl ClientContext for Logger {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, text: &str) {
        log(level, facility, text);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(Code::AllBrokersDown) {
            *self.0.lock() = Some(reason.into());
        }
    }
}

impl Writer {
    /// A record that is not confirmed within `timeout` fails. Unless it `batches`, each record has a
    /// request of its own.
    pub(super) fn new(
        config: &Config,
        timeout: Duration,
        batches: bool,
    ) -> Result<Self, SettingError> {
        let millis = |time: Duration| time.as_millis().max(10).to_string();
        let defaults = [
            ("message.timeout.ms", &*millis(timeout)),
            // How long a topic may be missing before its records fail.
            ("topic.metadata.propagation.max.ms", &*millis(timeout / 4)),
            // The limit is the topic's, which only the broker knows.
            ("message.max.bytes", "1000000000"),
            // Callers bring batches, and wait for them.
            ("linger.ms", "1"),
            ("allow.auto.create.topics", "false"),
        ];
        let last_error = LastError::default();
        let mut config = config.client(&defaults);
        if !batches {
            config.set("batch.num.messages", "1");
        }
        let client = config.create_with_context(Logger(last_error.clone()));
        Ok(Self { client: Some(client.map_err(refusal)?), last_error })
    }

    fn is_broken(&self) -> bool {
        self.client
            .as_ref()
            .is_none_or(|it| rdkafka::producer::Producer::client(it).fatal_error().is_some())
    }

    /// Queues a record, or fails at once.
    pub(super) fn write(&self, topic: &str, message: &Outgoing) -> Result<Confirm, WriteError> {
        let mut record = FutureRecord::to(topic);
        record.key = message.key();
        record.payload = (!message.is_tombstone()).then(|| message.body());
        let id = message.id().map(|id| ("message_id", Some(id.as_bytes())));
        let headers = message.nullable_headers().chain(id);
        record.headers = headers.fold(None, |all: Option<OwnedHeaders>, (key, value)| {
            Some(all.unwrap_or_default().insert(Header { key, value }))
        });
        let client =
            self.client.as_ref().ok_or_else(|| self.error(topic, &KafkaError::Canceled))?;
        client.send_result(record).map(Confirm).map_err(|(error, _)| self.error(topic, &error))
    }

    pub(super) async fn confirmed(&self, Confirm(confirm): Confirm) -> Result<(), WriteError> {
        match confirm.await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err((error, record))) => Err(self.error(record.topic(), &error)),
            Err(_) => Err(WriteError { code: None, failure: "the Kafka client is closed".into() }),
        }
    }

    fn error(&self, topic: &str, error: &KafkaError) -> WriteError {
        let code = error.rdkafka_error_code();
        let cause = self.last_error.lock().clone().filter(|_| code == Some(Code::MessageTimedOut));
        let cause = cause.map_or(String::new(), |it| format!("; the last error was {it}"));
        let text = format!("Kafka topic `{topic}`: {error}{cause}");
        let failure = match code {
            Some(
                Code::MessageSizeTooLarge
                | Code::MessageBatchTooLarge
                | Code::InvalidRecord
                | Code::InvalidTopic
                | Code::UnknownTopic
                | Code::UnknownTopicOrPartition,
            ) => Failure::permanent(text),
            _ => text.into(),
        };
        WriteError { code, failure }
    }
}

/// A record that is queued.
pub(super) struct Confirm(DeliveryFuture);

impl Drop for Writer {
    /// Closing the client blocks.
    fn drop(&mut self) {
        let client = self.client.take();
        let _ = thread::Builder::new().name("stage-kafka-close".into()).spawn(|| drop(client));
    }
}

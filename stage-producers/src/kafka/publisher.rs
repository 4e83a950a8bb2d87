use super::{
    Delivery, Options,
    config::Config,
    plan::{self, NAMING, is_legal},
    writer::{Confirm, SharedWriter, WriteError, Writer},
};
use crate::publish::{Outgoing, Publisher, Transport};
use rdkafka::error::RDKafkaErrorCode as Code;
use stage_core::{Failure, SettingError, SinkShape, async_trait};
use std::{collections::HashSet, fmt, time::Duration};

/// A publisher to the one `topic` of these options. It needs no `group`.
///
/// It is idempotent, waits for all replicas that are in sync, and partitions by key as Java's client
/// does.
///
/// ```no_run
/// use stage_producers::{kafka::{self, Options}, publish::Outgoing};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let orders = kafka::publisher(Options::new().brokers("localhost:9092").topic("orders"))?;
/// orders.publish(Outgoing::new("hello").with_key("user-7")).await?;
/// # Ok(())
/// # }
/// ```
pub fn publisher(options: Options) -> Result<Publisher, SettingError> {
    let topic = match options.topics.as_deref() {
        Some([topic]) if is_legal(topic) => topic.clone(),
        Some([_]) => return Err(SettingError::new("topics", NAMING)),
        _ => {
            return Err(SettingError::new(
                "topics",
                "must be one for a publisher; name that topic",
            ));
        }
    };
    let (config, timeout) = (Config::new(&options)?, plan::timeout(&options)?);
    let writer = SharedWriter::new(config.clone(), timeout, true)?;
    Ok(Publisher::new(Records { topic, config, timeout, writer }))
}

struct Records {
    topic: String,
    config: Config,
    timeout: Duration,
    writer: SharedWriter,
}

impl Records {
    async fn write(
        &self,
        writer: &Writer,
        messages: Vec<&Outgoing>,
    ) -> Vec<Result<(), WriteError>> {
        let mut full = None::<WriteError>;
        let queued = Vec::from_iter(messages.into_iter().map(|message| match &full {
            Some(error) => Err(error.clone()),
            None => self.queue(writer, message).inspect_err(|error| {
                full = (error.code == Some(Code::QueueFull)).then(|| error.clone());
            }),
        }));
        let mut results = Vec::with_capacity(queued.len());
        for queued in queued {
            results.push(async { writer.confirmed(queued?).await }.await);
        }
        results
    }

    /// The broker refuses a whole batch for one of its records, so those of such batches go again
    /// alone. The later ones of their keys must then follow them again.
    async fn write_alone(&self, messages: &[Outgoing], results: &mut [Result<(), WriteError>]) {
        let suspects = Vec::from_iter(
            (0..messages.len())
                .filter(|&it| results[it].as_ref().is_err_and(may_be_anothers_fault)),
        );
        let Some(Ok(writer)) =
            (!suspects.is_empty()).then(|| Writer::new(&self.config, self.timeout, false))
        else {
            return;
        };
        let again = async |places: &[usize], results: &mut [_]| {
            let written =
                self.write(&writer, places.iter().map(|&it| &messages[it]).collect()).await;
            places.iter().zip(written).for_each(|(&place, result)| results[place] = result);
        };
        again(&suspects, results).await;
        let (mut resent, mut overtaken, mut followers) =
            (HashSet::new(), HashSet::new(), Vec::new());
        for (place, key) in messages
            .iter()
            .enumerate()
            .filter(|it| results[it.0].is_ok())
            .filter_map(|it| Some((it.0, it.1.key()?)))
        {
            if suspects.binary_search(&place).is_ok() {
                resent.insert(key);
            } else if resent.contains(key) {
                overtaken.insert(key);
            }
            followers.extend(overtaken.contains(key).then_some(place));
        }
        again(&followers, results).await;
    }

    fn queue(&self, writer: &Writer, message: &Outgoing) -> Result<Confirm, WriteError> {
        let topic = message.destination().unwrap_or(&self.topic);
        if message.destination().is_some_and(|it| !is_legal(it)) {
            let failure = Failure::permanent(SettingError::new("destination", NAMING));
            return Err(WriteError { code: None, failure });
        }
        writer.write(topic, message)
    }
}

fn may_be_anothers_fault(error: &WriteError) -> bool {
    matches!(
        error.code,
        Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord)
    )
}

#[async_trait]
impl Transport for Records {
    async fn send(&self, messages: Vec<Outgoing>) -> Vec<Result<(), Failure>> {
        let mut results = self.write(&self.writer.get(), messages.iter().collect()).await;
        self.write_alone(&messages, &mut results).await;
        results.into_iter().map(|result| result.map_err(|error| error.failure)).collect()
    }

    fn keeps_order(&self) -> bool {
        true
    }

    fn may_deduplicate(&self) -> bool {
        false
    }

    /// A record may be sent three times, each with the whole timeout.
    fn shape(&self) -> SinkShape {
        let usual = SinkShape::new();
        usual.timeout(usual.timeout.max(self.timeout * 4))
    }
}

impl fmt::Debug for Records {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kafka").field("topic", &self.topic).field("config", &self.config).finish()
    }
}

/// It keeps its key, headers and payload.
impl From<&Delivery> for Outgoing {
    fn from(delivery: &Delivery) -> Self {
        Self::nullable(delivery.key(), delivery.payload(), delivery.headers())
    }
}

impl From<Delivery> for Outgoing {
    fn from(delivery: Delivery) -> Self {
        Self::from(&delivery)
    }
}

use super::{
    Delivery,
    plan::Plan,
    writer::{Confirm, SharedWriter, WriteError, Writer},
};
use crate::broker::status::Status;
use stage_core::{Backoff, Failure, SettingError};
use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

/// Random, so that a letter which fails with another is not sent with it again.
const BETWEEN_TRIES: Backoff =
    Backoff::random_exponential(Duration::from_millis(500), Duration::from_secs(10));

/// A reason is cut to this many bytes.
const LONGEST_REASON: usize = 1000;

/// Writes rejected records to the dead-letter topic.
pub(super) struct DeadLetters {
    writer: SharedWriter,
    topic: String,
    group: String,
    status: Status,
}

impl DeadLetters {
    pub(super) fn new(plan: &Plan, topic: String, status: Status) -> Result<Self, SettingError> {
        let writer = SharedWriter::new(plan.config.clone(), plan.timeout)?;
        Ok(Self { writer, topic, group: plan.group.clone(), status })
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
        let mut queued = self.queue(&delivery, &reason);
        async move {
            let mut failures = 0;
            let is_written = loop {
                let confirmed = async {
                    let (writer, confirm) = queued?;
                    writer.confirmed(confirm).await
                };
                let Err(WriteError { failure, .. }) = confirmed.await else { break true };
                let (offset, topic, partition) =
                    (delivery.offset(), delivery.topic(), delivery.partition());
                let text = format!(
                    "offset {offset} of {topic}/{partition} cannot be dead-lettered: {failure}"
                );
                self.status.note("dead letter", Some(&Failure::permanent(text)));
                failures += 1;
                tokio::time::sleep(BETWEEN_TRIES.delay(failures).unwrap_or_default()).await;
                if !is_wanted() {
                    break false;
                }
                queued = self.queue(&delivery, &reason);
            };
            if failures > 0 {
                self.status.note("dead letter", None);
            }
            is_written
        }
    }

    fn queue(
        &self,
        delivery: &Delivery,
        reason: &str,
    ) -> Result<(Arc<Writer>, Confirm), WriteError> {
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
        // A letter that was sent back and has failed again has those of its first time.
        let own = delivery.headers().filter(|header| origin.iter().all(|it| it.0 != header.0));
        let origin = origin.iter().map(|(name, value)| (*name, Some(value.as_bytes())));
        let content = (delivery.key(), delivery.payload());
        let writer = self.writer.get();
        writer.write(&self.topic, content, own.chain(origin)).map(|confirm| (writer, confirm))
    }
}

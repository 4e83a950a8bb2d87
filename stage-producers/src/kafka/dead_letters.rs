use super::{Delivery, plan::Plan, writer::SharedWriter};
use crate::{
    broker::status::Status,
    publish::{Letter, Outgoing, Stamp},
};
use stage_core::{Backoff, Failure, SettingError};
use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

const BETWEEN_TRIES: Backoff =
    Backoff::random_exponential(Duration::from_millis(500), Duration::from_secs(10));

/// Writes rejected records to the dead-letter topic.
pub(super) struct DeadLetters {
    writer: SharedWriter,
    /// For later tries. The broker refuses a whole batch for one of its records, and no letter is to
    /// be compressed for another's fault.
    one_by_one: SharedWriter,
    topic: String,
    group: String,
    status: Status,
}

impl DeadLetters {
    pub(super) fn new(plan: &Plan, topic: String, status: Status) -> Result<Self, SettingError> {
        let writer = |batches| SharedWriter::new(plan.config.clone(), plan.timeout, batches);
        let (writer, one_by_one) = (writer(true)?, writer(false)?);
        Ok(Self { writer, one_by_one, topic, group: plan.group.clone(), status })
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
        let letter = self.letter(&delivery, reason.as_ref());
        let first = self.send(&self.writer, &letter.whole());
        async move {
            let alone = || letter.write(|form| self.send(&self.one_by_one, &form));
            let mut result = match first.await {
                Err(refusal) if refusal.is_permanent() => alone().await,
                result => result,
            };
            let mut failures = 0;
            while let Err(failure) = &result {
                let text = format!("{} cannot be dead-lettered: {failure}", delivery.origin());
                self.status.note("dead letter", Some(&Failure::permanent(text)));
                failures += 1;
                tokio::time::sleep(BETWEEN_TRIES.delay(failures).unwrap_or_default()).await;
                if !is_wanted() {
                    break;
                }
                result = alone().await;
            }
            if failures > 0 {
                self.status.note("dead letter", None);
            }
            result.is_ok()
        }
    }

    fn letter(&self, delivery: &Delivery, reason: Option<&Failure>) -> Letter {
        let since_1970 =
            delivery.timestamp().and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
        let stamp = Stamp::new(reason, &delivery.origin(), delivery.receive_count())
            .with("stage-topic", delivery.topic())
            .with("stage-partition", delivery.partition())
            .with("stage-offset", delivery.offset())
            .with(
                "stage-timestamp",
                since_1970.map_or(String::new(), |it| it.as_millis().to_string()),
            )
            .with("stage-group", &self.group);
        Letter::new(delivery.into(), stamp)
    }

    /// Queues a record now, and gives a future of its confirm.
    fn send(
        &self,
        writer: &SharedWriter,
        form: &Outgoing,
    ) -> impl Future<Output = Result<(), Failure>> + use<> {
        let writer = writer.get();
        let queued = writer.write(&self.topic, form);
        async move {
            let confirm = queued.map_err(|error| error.failure)?;
            writer.confirmed(confirm).await.map_err(|error| error.failure)
        }
    }
}

use super::{Delivery, connection::Connection, delivery::origin, plan::Plan, publisher::publish};
use crate::{
    broker::status::Status,
    publish::{Letter, Outgoing, Stamp},
};
use async_nats::Subject;
use stage_core::Failure;
use std::time::UNIX_EPOCH;

/// Publishes rejected messages to the dead-letter subject.
pub(super) struct DeadLetters {
    subject: Subject,
    stream: String,
    consumer: String,
    status: Status,
}

impl DeadLetters {
    pub(super) fn new(plan: &Plan, status: Status) -> Option<Self> {
        let subject = plan.dead_letter_subject.clone()?.into();
        Some(Self { subject, stream: plan.stream.clone(), consumer: plan.consumer.clone(), status })
    }

    fn letter(&self, delivery: &Delivery, reason: Option<&Failure>) -> Letter {
        let stored = delivery.timestamp().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        let (stored, sequence) = (stored.unwrap_or_default(), delivery.sequence());
        let Self { stream, consumer, .. } = self;
        let stamp = Stamp::new(reason, &origin(stream, sequence), delivery.receive_count())
            .with("stage-stream", stream)
            .with("stage-consumer", consumer)
            .with("stage-subject", delivery.subject())
            .with("stage-sequence", sequence)
            .with("stage-timestamp", stored.as_millis());
        // A message that comes again after its letter was written leaves no second one.
        let id = format!("{stream}.{consumer}.{sequence}.{}", stored.as_nanos());
        Letter::new(Outgoing::from(delivery).with_id(id), stamp)
    }

    /// Says for each message whether a stream has stored its letter.
    pub(super) async fn write(
        &self,
        connection: Result<&Connection, &Failure>,
        rejected: &[(&Delivery, Option<&Failure>)],
    ) -> Vec<Result<(), Failure>> {
        let explain = |failure| {
            let subject = &self.subject;
            Failure::from(format!("a dead letter cannot be written to `{subject}`: {failure}"))
        };
        let letters = Vec::from_iter(rejected.iter().map(|it| self.letter(it.0, it.1)));
        let whole = Vec::from_iter(letters.iter().map(Letter::whole));
        let mut results = publish(connection, Some(&self.subject), &whole).await;
        let send = |form| async move {
            publish(connection, Some(&self.subject), &[form]).await.into_iter().collect()
        };
        for (result, letter) in results.iter_mut().zip(&letters) {
            if result.as_ref().is_err_and(Failure::is_permanent) {
                *result = letter.write(send).await;
            }
        }
        let results = Vec::from_iter(results.into_iter().map(|it| it.map_err(explain)));
        // As a transient failure, since the message may succeed next time and need no letter.
        if let Some(failure) = results.iter().find_map(|it| it.as_ref().err()) {
            self.status.note("dead letter", Some(failure));
        }
        results
    }
}

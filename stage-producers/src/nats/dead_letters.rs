use super::{Delivery, connection::Connection, plan::Plan, publisher::publish};
use crate::{broker::status::Status, publish::Outgoing};
use async_nats::Subject;
use stage_core::Failure;
use std::time::SystemTime;

/// A reason is cut to this many bytes.
const LONGEST_REASON: usize = 1000;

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

    pub(super) fn letter(&self, delivery: &Delivery, reason: Option<&Failure>) -> Outgoing {
        let mut reason =
            reason.map_or(String::new(), |it| it.to_string().replace(['\r', '\n'], " "));
        reason.truncate(reason.floor_char_boundary(LONGEST_REASON));
        let stored =
            delivery.timestamp().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let Self { stream, consumer, .. } = self;
        Outgoing::from(delivery)
            // A message that comes again after its letter was written leaves no second one.
            .with_id(format!("{stream}.{consumer}.{}.{}", delivery.sequence(), stored.as_nanos()))
            .with_header("stage-stream", stream.as_str())
            .with_header("stage-consumer", consumer.as_str())
            .with_header("stage-subject", delivery.subject())
            .with_header("stage-sequence", delivery.sequence().to_string())
            .with_header("stage-timestamp", stored.as_millis().to_string())
            .with_header("stage-reason", reason)
    }

    /// Says for each letter whether a stream has stored it.
    pub(super) async fn write(
        &self,
        connection: Result<&Connection, &Failure>,
        letters: &[Outgoing],
    ) -> Vec<Result<(), Failure>> {
        let explain = |failure| {
            let subject = &self.subject;
            Failure::from(format!("a dead letter cannot be written to `{subject}`: {failure}"))
        };
        let results = publish(connection, Some(&self.subject), letters).await;
        let results = Vec::from_iter(results.into_iter().map(|it| it.map_err(explain)));
        // As a transient failure, since the message may succeed next time and need no letter.
        if let Some(failure) = results.iter().find_map(|it| it.as_ref().err()) {
            self.status.note("dead letter", Some(failure));
        }
        results
    }
}

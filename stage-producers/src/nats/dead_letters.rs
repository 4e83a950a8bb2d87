use super::{Delivery, connection::Connection, plan::Plan, publisher::publish};
use crate::{broker::status::Status, publish::Outgoing};
use async_nats::Subject;
use stage_core::Failure;
use std::time::UNIX_EPOCH;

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

    /// A letter that was sent back and has failed again loses the origin of its first time.
    fn letter(&self, delivery: &Delivery, reason: Option<&Failure>) -> Outgoing {
        let mut reason =
            reason.map_or(String::new(), |it| it.to_string().replace(['\r', '\n'], " "));
        reason.truncate(reason.floor_char_boundary(LONGEST_REASON));
        let stored = delivery.timestamp().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        let (Self { stream, consumer, .. }, stored) = (self, stored.unwrap_or_default());
        let origin = [
            ("stage-stream", stream.clone()),
            ("stage-consumer", consumer.clone()),
            ("stage-subject", delivery.subject().into()),
            ("stage-sequence", delivery.sequence().to_string()),
            ("stage-timestamp", stored.as_millis().to_string()),
            ("stage-reason", reason),
        ];
        let copy = Outgoing::from(delivery);
        let own = copy.headers().filter(|header| origin.iter().all(|it| it.0 != header.0));
        (own.chain(origin.iter().map(|(name, value)| (*name, value.as_bytes()))))
            .fold(Outgoing::new(copy.body()), |it, (name, value)| it.with_header(name, value))
            // A message that comes again after its letter was written leaves no second one.
            .with_id(format!("{stream}.{consumer}.{}.{}", delivery.sequence(), stored.as_nanos()))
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
        let mut results = publish(connection, Some(&self.subject), &letters).await;
        // The added headers can make a letter too large, where the message itself fits.
        for (result, (delivery, _)) in results.iter_mut().zip(rejected) {
            if result.as_ref().is_err_and(Failure::is_permanent) {
                let bare = [Outgoing::from(*delivery)];
                *result =
                    publish(connection, Some(&self.subject), &bare).await.into_iter().collect();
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

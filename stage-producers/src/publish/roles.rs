//! A publisher as a pipeline's sink, and as its dead-letter place.

use super::{Letter, Outgoing, Publisher, Stamp};
use crate::Record;
use futures::future::BoxFuture;
use stage_core::{DeadLetter, DeadLetters, Failure, Sink, SinkShape};

/// The header in which a broker with no field for it carries an id.
const ID: &str = "message_id";

impl Sink<Outgoing> for Publisher {
    async fn write(&self, messages: &[Outgoing]) -> Result<Vec<(usize, Failure)>, Failure> {
        let results = self.publish_many(messages).await.into_iter().enumerate();
        Ok(results.filter_map(|(index, result)| Some((index, result.err()?))).collect())
    }

    fn shape(&self) -> SinkShape {
        self.transport().shape()
    }

    fn size_of(&self, message: &Outgoing) -> usize {
        message.size()
    }
}

/// The letter has the record's body, key and headers. It gains the headers `stage-reason`,
/// `stage-step`, `stage-origin` and `stage-deliveries`.
///
/// A letter that is refused is sent again compressed, with the header `stage-encoding`. That is
/// `gzip`, or `gzip+base64` if the broker takes only text. If it is still refused, it is sent without
/// the four headers. After that, the write fails permanently.
///
/// NATS and SQS would drop a letter whose id they have seen, so there the record's id becomes the
/// header `message_id`. Headers that begin with `Nats-` are left out, as they instruct that broker.
impl<R: Record> DeadLetters<R> for Publisher {
    fn write(&self, record: &R, why: &DeadLetter) -> BoxFuture<'static, Result<(), Failure>> {
        let mut stamp = Stamp::new(Some(why.failure()), why.origin(), why.deliveries());
        let mut copy = Outgoing::new(record.body());
        if let Some(key) = record.key() {
            copy = copy.with_key(key);
        }
        for (name, value) in record.headers().filter(|header| !header.0.starts_with("Nats-")) {
            copy = copy.with_header(name, value);
        }
        if let Some(id) = record.id().filter(|_| copy.headers().all(|header| header.0 != ID)) {
            if self.transport().may_deduplicate() {
                stamp = stamp.with(ID, id);
            } else {
                copy = copy.with_id(id);
            }
        }
        let (letter, publisher) = (Letter::new(copy, stamp), self.clone());
        Box::pin(async move { letter.write(|form| publisher.publish(form)).await })
    }
}

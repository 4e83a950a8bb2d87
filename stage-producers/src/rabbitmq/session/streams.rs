use super::Session;
use crate::rabbitmq::{Value, stream::OFFSET, value::to_amqp};
use lapin::types::ShortString;
use stage_core::{Acknowledger, Failure};
use std::time::SystemTime;

impl Session {
    pub(super) fn is_stream(&self) -> bool {
        self.plan.is_stream || self.around.is_stream == Some(true)
    }

    /// The stream's length and the time, if its first consumer is about to begin at its end.
    pub(super) async fn end_of_stream(&self) -> Result<Option<(u64, u64)>, Failure> {
        let start = self.plan.consume.2.get(OFFSET).map_or(Some("next"), Value::as_str);
        if !matches!(start, Some("next" | "last")) || !self.around.position.lock().is_unknown() {
            return Ok(None);
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let length = self.inspect().await?.map_or(0, |queue| queue.message_count());
        Ok((start == Some("next") || length == 0).then_some((length.into(), now)))
    }

    /// Any publisher can write an offset in a header, but only a stream can be consumed from one.
    pub(super) async fn accepts_offset(&self) -> Result<bool, Failure> {
        let queue = self.subscription.queue().clone();
        let arguments = to_amqp(OFFSET, &[(OFFSET.into(), "next".into())].into())?;
        let consume = async move |channel: lapin::Channel| {
            channel.basic_qos(1, Default::default()).await?;
            channel
                .basic_consume(queue, ShortString::default(), Default::default(), arguments)
                .await
        };
        Ok(self.client.ask(consume).await?.is_some())
    }

    /// A stream is read again from its first unsettled message, and so repeats settled ones.
    pub(super) async fn skip_repeats(&mut self) {
        let (acks, mut repeats) = (self.subscription.acks(), Vec::new());
        self.arrived.retain_mut(|delivery| {
            let offset = delivery.headers.get(OFFSET).and_then(Value::as_i64).unwrap_or(0) as u64;
            let Some(is_again) = self.around.position.lock().admit(offset) else {
                repeats.push(delivery.delivery_tag);
                return false;
            };
            delivery.redelivered = is_again;
            acks.keep_copy(offset, delivery);
            true
        });
        if !repeats.is_empty() {
            // The loss of the channel is noticed in receiving.
            let _ = acks.ack(repeats).await;
        }
    }
}

use super::{
    Delivery,
    tags::{Frames, Tags},
};
use futures::future::try_join_all;
use lapin::{
    Channel,
    options::{BasicAckOptions, BasicNackOptions, BasicRejectOptions},
};
use parking_lot::Mutex;
use stage_core::{AckError, Acknowledger, Backoff, async_trait};
use std::{sync::Arc, time::Duration};
use tokio::sync::watch;

/// A requeued message comes back at once, so one that always fails would spin without this.
const LEAST_HOLD: Duration = Duration::from_millis(250);

const LONGEST_HOLD: Duration = Duration::from_secs(30);

/// A quorum queue counts deliveries, and gives up at a limit: 20 by default, from RabbitMQ 4. With
/// a hold that doubles each time, an outage of a few minutes does not use them up.
pub(super) fn growing_hold(delivery: &Delivery) -> Option<Duration> {
    let earlier = delivery.headers.get("x-delivery-count")?.as_i64()?;
    Backoff::exponential(LEAST_HOLD, LONGEST_HOLD).delay(earlier.clamp(0, 99) as u32 + 1)
}

/// Settles the messages of one channel. Its tags mean nothing on any other.
///
/// It uses the channel's own methods, which fail once the channel is dead. Those on lapin's
/// deliveries answer `Ok(false)` instead.
#[derive(Clone)]
pub(super) struct Acks(Arc<Inner>);

struct Inner {
    channel: Channel,
    tags: Mutex<Tags>,
    /// Each task that holds back a requeue has a receiver. True tells them to wait no longer.
    hurry: watch::Sender<bool>,
}

impl Acks {
    pub(super) fn new(channel: Channel) -> Self {
        Self(Arc::new(Inner { channel, tags: Mutex::default(), hurry: watch::Sender::new(false) }))
    }

    pub(super) fn delivered(&self, tag: u64) {
        self.0.tags.lock().delivered(tag);
    }

    /// Sends the requeues that are being held back.
    pub(super) fn hurry(&self) -> impl Future<Output = ()> {
        self.0.hurry.send_replace(true);
        self.0.hurry.closed()
    }

    /// `basic.reject` counts toward a queue's delivery limit.
    async fn send_rejects(&self, tags: &[u64], requeue: bool) -> Result<(), AckError> {
        let reject = |&tag| self.0.channel.basic_reject(tag, BasicRejectOptions { requeue });
        self.returned(tags, try_join_all(tags.iter().map(reject)).await)
    }

    /// Only now may an ack reach across these tags, as it cannot overtake their frames any more.
    fn returned(&self, tags: &[u64], sent: lapin::Result<Vec<()>>) -> Result<(), AckError> {
        sent.map_err(AckError::new)?;
        let mut open = self.0.tags.lock();
        tags.iter().for_each(|&tag| open.returned(tag));
        Ok(())
    }
}

#[async_trait]
impl Acknowledger for Acks {
    type Token = u64;

    async fn ack(&self, tags: Vec<u64>) -> Result<(), AckError> {
        let Frames { through, singles } = self.0.tags.lock().ack(tags);
        let frames = through
            .map(|tag| (tag, true))
            .into_iter()
            .chain(singles.into_iter().map(|tag| (tag, false)));
        let ack = |(tag, multiple)| self.0.channel.basic_ack(tag, BasicAckOptions { multiple });
        try_join_all(frames.map(ack)).await.map(drop).map_err(AckError::new)
    }

    async fn reject(&self, tags: Vec<u64>) -> Result<(), AckError> {
        self.send_rejects(&tags, false).await
    }

    async fn requeue(&self, tags: Vec<u64>, delay: Duration) -> Result<(), AckError> {
        if !self.0.channel.status().connected() {
            return Err(AckError::new("the channel is closed"));
        }
        let (acks, mut hurry) = (self.clone(), self.0.hurry.subscribe());
        tokio::spawn(async move {
            let _ = tokio::time::timeout(delay.max(LEAST_HOLD), hurry.wait_for(|&now| now))
                .await
                .is_ok();
            // If the channel has died meanwhile, the broker has requeued them by itself.
            let _ = acks.send_rejects(&tags, true).await;
        });
        Ok(())
    }

    /// From RabbitMQ 4.3, `basic.nack` does not count toward a queue's delivery limit.
    async fn release(&self, tags: Vec<u64>) -> Result<(), AckError> {
        let options = BasicNackOptions { multiple: false, requeue: true };
        let nack = |&tag| self.0.channel.basic_nack(tag, options);
        self.returned(&tags, try_join_all(tags.iter().map(nack)).await)
    }
}

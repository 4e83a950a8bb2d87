use super::{
    Delivery,
    stream::Position,
    tags::{Frames, Tags},
};
use futures::future::try_join_all;
use lapin::{
    Channel,
    options::{BasicAckOptions, BasicNackOptions, BasicRejectOptions},
};
use parking_lot::{Mutex, MutexGuard};
use stage_core::{AckError, Acknowledger, async_trait};
use std::{collections::HashMap, mem, sync::Arc, time::Duration};
use tokio::sync::{Notify, watch};

/// Settles the messages of one channel. Its tags mean nothing on any other.
///
/// It uses the channel's own methods, which fail once the channel is dead. Those on lapin's
/// deliveries answer `Ok(false)` instead.
#[derive(Clone)]
pub(super) struct Acks(Arc<Inner>);

struct Inner {
    channel: Channel,
    /// As the options name it, for origins.
    queue: String,
    tags: Mutex<Tags>,
    /// Replies that are not to be sent yet, if they are being withheld.
    withheld: Mutex<Option<Replies>>,
    /// Each task that holds back a requeue has a receiver. True tells them to wait no longer.
    hurry: watch::Sender<bool>,
    /// Held while acks are sent, as one that covers many must not overtake another.
    acking: tokio::sync::Mutex<()>,
    replied: Notify,
    copies: Mutex<Copies>,
    has_returns: Notify,
    position: Arc<Mutex<Position>>,
}

/// A stream takes no message back, so its messages are delivered again from copies.
#[derive(Default)]
struct Copies {
    /// By tag, each with its offset.
    held: HashMap<u64, (u64, Delivery)>,
    returned: Vec<Delivery>,
}

type Replies = Vec<(Reply, Vec<u64>)>;

#[derive(Clone, Copy, PartialEq)]
enum Reply {
    Ack,
    Reject,
    /// `basic.reject` counts toward a queue's delivery limit.
    Requeue,
    /// From RabbitMQ 4.3, `basic.nack` does not.
    Release,
}

impl Acks {
    pub(super) fn new(channel: Channel, queue: String, position: Arc<Mutex<Position>>) -> Self {
        let (tags, withheld, hurry, acking, replied, copies, has_returns) = Default::default();
        let inner = Inner {
            channel,
            queue,
            tags,
            withheld,
            hurry,
            acking,
            replied,
            copies,
            has_returns,
            position,
        };
        Self(Arc::new(inner))
    }

    pub(super) fn tags(&self) -> MutexGuard<'_, Tags> {
        self.0.tags.lock()
    }

    /// Notes that a delivery is from a stream.
    pub(super) fn keep_copy(&self, offset: u64, delivery: &Delivery) {
        self.0.copies.lock().held.insert(delivery.delivery_tag, (offset, delivery.clone()));
    }

    /// Waits for a stream's messages that are to come again. Cancelling it loses nothing.
    pub(super) async fn returned(&self) -> Vec<Delivery> {
        self.0.has_returns.notified().await;
        mem::take(&mut self.0.copies.lock().returned)
    }

    /// Waits until a reply has been sent since the last wait.
    pub(super) async fn replied(&self) {
        self.0.replied.notified().await;
    }

    /// Sends the requeues that are being held back.
    pub(super) fn hurry(&self) -> impl Future<Output = ()> {
        self.0.hurry.send_replace(true);
        self.0.hurry.closed()
    }

    /// Sends no replies until the next [`flush`](Self::flush), as each would draw a delivery.
    pub(super) fn withhold(&self) {
        self.0.withheld.lock().get_or_insert_default();
    }

    pub(super) fn withholds_a_release(&self) -> bool {
        self.0.withheld.lock().iter().flatten().any(|it| matches!(it.0, Reply::Release))
    }

    /// Sends what was withheld. If the channel `is_closing`, that returns the messages to return.
    pub(super) async fn flush(&self, is_closing: bool) -> lapin::Result<()> {
        let withheld = self.0.withheld.lock().take();
        for (reply, tags) in withheld.into_iter().flatten() {
            if !is_closing || matches!(reply, Reply::Ack | Reply::Reject) {
                self.send(reply, tags).await?;
            }
        }
        Ok(())
    }

    fn check_open(&self) -> Result<(), AckError> {
        let is_open = self.0.channel.status().connected();
        if is_open { Ok(()) } else { Err(AckError::new("the channel is closed")) }
    }

    async fn reply(&self, reply: Reply, tags: Vec<u64>) -> Result<(), AckError> {
        let Some(reply) = self.settle_copies(reply, &tags) else { return Ok(()) };
        if let Some(withheld) = &mut *self.0.withheld.lock() {
            match withheld.iter_mut().find(|it| it.0 == reply) {
                Some((_, earlier)) => earlier.extend(tags),
                None => withheld.push((reply, tags)),
            }
            return self.check_open();
        }
        self.send(reply, tags).await.map_err(AckError::new)
    }

    /// Gives what the broker is to be told. A stream hears only acks, which let it send more.
    fn settle_copies(&self, reply: Reply, tags: &[u64]) -> Option<Reply> {
        let Copies { held, returned } = &mut *self.0.copies.lock();
        if held.is_empty() {
            return Some(reply);
        }
        if let Reply::Requeue | Reply::Release = reply {
            returned.extend(tags.iter().filter_map(|tag| Some(held.get(tag)?.1.clone())));
            self.0.has_returns.notify_one();
            return None;
        }
        let mut position = self.0.position.lock();
        tags.iter().filter_map(|tag| held.remove(tag)).for_each(|it| position.settle(it.0));
        Some(Reply::Ack)
    }

    async fn send(&self, reply: Reply, tags: Vec<u64>) -> lapin::Result<()> {
        let channel = &self.0.channel;
        if let Reply::Ack = reply {
            let _acking = self.0.acking.lock().await;
            let Frames { through, singles } = self.tags().ack(tags);
            let singles = singles.into_iter().map(|tag| (tag, false));
            let frames = through.map(|tag| (tag, true)).into_iter().chain(singles);
            let ack = |(tag, multiple)| channel.basic_ack(tag, BasicAckOptions { multiple });
            try_join_all(frames.map(ack)).await?;
        } else {
            let send = async |&tag| match reply {
                Reply::Release => {
                    channel
                        .basic_nack(tag, BasicNackOptions { multiple: false, requeue: true })
                        .await
                }
                _ => {
                    let requeue = matches!(reply, Reply::Requeue);
                    channel.basic_reject(tag, BasicRejectOptions { requeue }).await
                }
            };
            try_join_all(tags.iter().map(send)).await?;
            // Only now may an ack reach across these tags, as it cannot overtake their frames.
            let mut open = self.tags();
            tags.iter().for_each(|&tag| open.returned(tag));
        }
        self.0.replied.notify_one();
        Ok(())
    }
}

#[async_trait]
impl Acknowledger for Acks {
    type Token = u64;

    async fn ack(&self, tags: Vec<u64>) -> Result<(), AckError> {
        self.reply(Reply::Ack, tags).await
    }

    async fn reject(&self, tags: Vec<u64>) -> Result<(), AckError> {
        self.reply(Reply::Reject, tags).await
    }

    async fn requeue(&self, tags: Vec<u64>, delay: Duration) -> Result<(), AckError> {
        if delay.is_zero() {
            return self.reply(Reply::Requeue, tags).await;
        }
        self.check_open()?;
        let (acks, mut hurry) = (self.clone(), self.0.hurry.subscribe());
        tokio::spawn(async move {
            let _ = tokio::time::timeout(delay, hurry.wait_for(|&now| now)).await.is_ok();
            // If the channel has died meanwhile, the broker has requeued them by itself.
            let _ = acks.reply(Reply::Requeue, tags).await;
        });
        Ok(())
    }

    async fn release(&self, tags: Vec<u64>) -> Result<(), AckError> {
        self.reply(Reply::Release, tags).await
    }

    fn origin(&self, tag: &u64) -> Option<String> {
        let offset = self.0.copies.lock().held.get(tag).map(|copy| copy.0);
        match offset {
            Some(offset) => Some(format!("{}@{offset}", self.0.queue)),
            None => Some(self.tags().fingerprint(*tag)?.origin(&self.0.queue)),
        }
    }

    /// A released message comes straight back, ahead of a failed one that is being held.
    fn restores_order(&self) -> bool {
        false
    }
}

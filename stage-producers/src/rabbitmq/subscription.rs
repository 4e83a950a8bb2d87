use super::{
    Delivery,
    acks::Acks,
    client::Client,
    inbound::{Deliveries, Encoded},
    origin::Fingerprint,
    plan::Plan,
    stream::Position,
};
use futures::{FutureExt, StreamExt};
use lapin::{
    Channel, Consumer,
    protocol::constants::REPLY_SUCCESS,
    types::{FieldTable, ShortString},
};
use parking_lot::Mutex;
use stage_core::{Acker, Failure, Lease, Message};
use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

/// One channel and its consumer. When it is dropped, the broker takes back what is unsettled.
pub(super) struct Subscription {
    channel: Channel,
    timeout: Duration,
    /// The queue's name, as the broker has it.
    queue: ShortString,
    /// The oldest first. All but the last are cancelled, and stay until their deliveries are read.
    consumers: VecDeque<Entry>,
    deliveries: Deliveries,
    acker: Acker<Acks>,
    lease: Lease,
}

struct Entry {
    /// It tells only of its end, as lapin is not shown the deliveries.
    consumer: Consumer,
    prefetch: u16,
    /// The last delivery tag before it began.
    after: u64,
    is_cancelled: bool,
}

/// What a consumer is started with.
pub(super) struct Terms {
    pub(super) tag: ShortString,
    pub(super) prefetch: u16,
    pub(super) arguments: FieldTable,
}

pub(super) enum Received {
    /// There are new deliveries, or a cancelled consumer has had its last.
    Progress,
    /// The broker has cancelled the consumer.
    Cancelled,
}

impl Subscription {
    /// Opens a channel, and declares and binds the queue.
    pub(super) async fn open(
        client: &Client,
        plan: &Plan,
        queue: &ShortString,
        position: Arc<Mutex<Position>>,
    ) -> Result<Self, Failure> {
        let channel = client.channel().await?;
        let deliveries = client.inbound().watch(channel.id());
        let acks = Acks::new(channel.clone(), plan.queue.to_string(), position);
        let mut it = Self {
            channel,
            timeout: client.timeout(),
            queue: queue.clone(),
            consumers: VecDeque::new(),
            deliveries,
            acker: Acker::new(acks)
                .on_success(plan.on_success)
                .with_failure_policy(plan.policy)
                .keep_originals::<Delivery>(),
            lease: Lease::new(),
        };
        it.queue = client.declare(&it.channel, plan, queue).await?;
        Ok(it)
    }

    /// Declares the queue anew, after it was deleted.
    pub(super) async fn declare(&mut self, client: &Client, plan: &Plan) -> Result<(), Failure> {
        self.queue = client.declare(&self.channel, plan, &plan.queue).await?;
        Ok(())
    }

    pub(super) fn queue(&self) -> &ShortString {
        &self.queue
    }

    pub(super) fn acks(&self) -> &Acks {
        self.acker.acknowledger()
    }

    /// How many deliveries the broker has had no reply to.
    pub(super) fn held(&self) -> usize {
        self.acks().tags().open_after(0)
    }

    /// How many of those were given to an earlier consumer.
    pub(super) fn held_from_earlier(&self) -> usize {
        let tags = self.acks().tags();
        tags.open_after(0) - self.consumer().map_or(0, |it| tags.open_after(it.after))
    }

    /// How many of those were given to the present consumer, up to this tag.
    pub(super) fn held_through(&self, tag: u64) -> usize {
        let tags = self.acks().tags();
        self.consumer()
            .map_or(0, |it| tags.open_after(it.after).saturating_sub(tags.open_after(tag)))
    }

    /// How many messages are yet to be settled.
    pub(super) fn unsettled(&self) -> usize {
        self.acker.unsettled()
    }

    fn consumer(&self) -> Option<&Entry> {
        self.consumers.back().filter(|entry| !entry.is_cancelled)
    }

    /// Whether more deliveries can come.
    pub(super) fn is_live(&self) -> bool {
        !self.consumers.is_empty()
    }

    /// Whether the consumer has as many deliveries as its prefetch allows.
    pub(super) fn is_full(&self) -> bool {
        self.consumer().is_some_and(|it| {
            let (tags, prefetch) = (self.acks().tags(), usize::from(it.prefetch));
            tags.open_after(0) >= prefetch && tags.open_after(it.after) >= prefetch
        })
    }

    /// Starts a consumer, and only then cancels the last one, so that the queue is never unused.
    pub(super) async fn consume(
        &mut self,
        client: &Client,
        plan: &Plan,
        Terms { tag, prefetch, arguments }: Terms,
    ) -> Result<(), Failure> {
        client.request(self.channel.basic_qos(prefetch, Default::default())).await?;
        let (after, flags) = (self.acks().tags().last(), plan.consume.1);
        let consume = self.channel.basic_consume(self.queue.clone(), tag, flags, arguments);
        let consumer = client.request(consume).await?;
        self.cancel(client).await?;
        self.consumers.push_back(Entry { consumer, prefetch, after, is_cancelled: false });
        Ok(())
    }

    /// What the broker sent before its cancel-ok can still be received.
    pub(super) async fn cancel(&mut self, client: &Client) -> Result<(), Failure> {
        let Some(entry) = self.consumers.back_mut().filter(|it| !it.is_cancelled) else {
            return Ok(());
        };
        entry.is_cancelled = true;
        client.request(self.channel.basic_cancel(entry.consumer.tag(), Default::default())).await
    }

    /// Waits for deliveries, the end of a consumer, or the loss of the channel. Cancelling it loses
    /// nothing.
    pub(super) async fn receive(
        &mut self,
        client: &Client,
        into: &mut Vec<Delivery>,
    ) -> Result<Received, Failure> {
        tokio::task::coop::cooperative(poll_fn(|cx| self.poll_receive(cx, client, into))).await
    }

    /// Takes the deliveries that have arrived already.
    pub(super) fn receive_ready(
        &mut self,
        client: &Client,
        into: &mut Vec<Delivery>,
    ) -> Result<(), Failure> {
        while let Some(received) = poll_fn(|cx| self.poll_receive(cx, client, into)).now_or_never()
        {
            received?;
        }
        Ok(())
    }

    fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        client: &Client,
        into: &mut Vec<Delivery>,
    ) -> Poll<Result<Received, Failure>> {
        // A consumer's deliveries are handed over before its end, so the end is looked for first.
        let end = self.poll_end(cx).map_err(|error| client.failure(&error))?;
        let before = into.len();
        while (end.is_ready() || into.len() - before < crate::MAX_PER_CALL)
            && let Poll::Ready(Some(group)) = self.deliveries.poll_next_unpin(cx)
        {
            into.extend(group.into_iter().map(Encoded::decode));
        }
        let mut tags = self.acks().tags();
        into[before..].iter().for_each(|it| tags.delivered(it.delivery_tag, Fingerprint::of(it)));
        drop(tags);
        if end.is_ready() {
            return end.map(Ok);
        }
        if into.len() > before {
            return Poll::Ready(Ok(Received::Progress));
        }
        // With no consumer, only the connection's events tell of a loss.
        client.poll_loss(cx, &self.channel).map(Err)
    }

    /// Ready when the oldest consumer has ended.
    fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<lapin::Result<Received>> {
        let Some(entry) = self.consumers.front_mut() else { return Poll::Pending };
        while ready!(entry.consumer.poll_next_unpin(cx)).transpose()?.is_some() {}
        let was_ours = self.consumers.pop_front().is_some_and(|it| it.is_cancelled);
        Poll::Ready(Ok(if was_ours { Received::Progress } else { Received::Cancelled }))
    }

    pub(super) fn message(&self, delivery: Delivery) -> Message<Delivery> {
        let (tag, deliveries) = (delivery.delivery_tag, delivery.count());
        let message = self.acker.message(delivery, tag).with_lease(self.lease.clone());
        match deliveries {
            Some(count) => message.with_deliveries(count),
            None => message.with_redelivered(true),
        }
    }

    /// Waits until every message is settled, and no requeue is being held back.
    pub(super) async fn settled(&self) {
        self.acker.settled().await;
        self.acks().hurry().await;
    }

    /// The broker has heard every reply once this returns.
    pub(super) async fn close(&self, client: &Client) -> Result<(), Failure> {
        client.request(close(self.channel.clone(), self.acks().clone())).await
    }

    /// The messages are the broker's again.
    pub(super) fn give_up(&self) {
        self.lease.mark_lost();
    }
}

async fn close(channel: Channel, acks: Acks) -> lapin::Result<()> {
    acks.flush(true).await?;
    channel.close(REPLY_SUCCESS, "stopping".into()).await
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.give_up();
        drop(self.acks().hurry());
        // Unsettled messages keep the channel alive, and the broker would wait for them.
        if self.channel.status().connected()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let close = close(self.channel.clone(), self.acks().clone());
            runtime.spawn(tokio::time::timeout(self.timeout, close).map(drop));
        }
    }
}

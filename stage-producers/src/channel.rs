//! Feeds a stage or a pipeline from the rest of the application: see [`channel()`].

use crate::{
    PushError,
    queue::{Ends, QueueSink, Shared, block_on},
};
use stage_core::{
    CancelReason, Emitter, Ending, Failure, Flow, Message, PendingOutcome, Producer, StageContext,
    SubscriptionId, contain::discard_each,
};
use std::{fmt, sync::Arc, time::Duration};

/// A sender, and the producer that it feeds.
///
/// The channel accepts as many items as its consumers are waiting for, and `capacity` more. So with
/// 0 it accepts only against unmet demand. The producer ends when every sender is gone. If it is
/// stopped first, it refuses further items and still delivers those that it has accepted.
pub fn channel<T>(capacity: usize) -> (Sender<T>, ChannelProducer<T>) {
    let shared = Arc::new(Shared::new(capacity));
    let ends = Ends { shared: shared.clone(), closes: true };
    (Sender(Arc::new(ends)), ChannelProducer { shared, items: Vec::new(), context: None })
}

/// The sending side of a [`channel`]. Cheap to clone. Waiting senders are served oldest first.
pub struct Sender<T>(Arc<Ends<T>>);

impl<T> Sender<T> {
    /// Sends an item, waiting for room. Cancelling it drops the item, which was not sent.
    pub async fn send(&self, item: T) -> Result<(), PushError<T>> {
        self.0.shared.push(item).await
    }

    /// Sends an item, or answers [`PushError::Full`] at once.
    pub fn try_send(&self, item: T) -> Result<(), PushError<T>> {
        self.0.shared.try_push(item)
    }

    /// Like [`send`](Self::send), but gives the item back after `timeout`.
    pub async fn send_timeout(&self, item: T, timeout: Duration) -> Result<(), PushError<T>> {
        self.0.shared.push_timeout(item, timeout).await
    }

    /// Like [`send`](Self::send), but blocks the thread. Not for async code.
    pub fn blocking_send(&self, item: T) -> Result<(), PushError<T>> {
        block_on(self.send(item))
    }

    /// A [`Sink`](futures::Sink) that sends into the channel. It counts as a sender until dropped.
    pub fn into_sink(self) -> QueueSink<T> {
        QueueSink::new(self.0)
    }

    /// Whether the producer has stopped.
    pub fn is_closed(&self) -> bool {
        self.0.shared.update(|store| store.closed)
    }
}

impl<T> Sender<Message<T>> {
    /// Sends `data` as a message, waiting for room, and gives a future of its outcome.
    ///
    /// Cancelling it drops the data. Dropping the future of the outcome does not affect the
    /// message.
    pub async fn submit(&self, data: T) -> Result<PendingOutcome, PushError<T>> {
        let mut message = Message::new(data);
        let outcome = message.outcome();
        self.send(message).await.map(|()| outcome).map_err(unwrap_message)
    }

    /// Like [`submit`](Self::submit), or answers [`PushError::Full`] at once.
    pub fn try_submit(&self, data: T) -> Result<PendingOutcome, PushError<T>> {
        let mut message = Message::new(data);
        let outcome = message.outcome();
        self.try_send(message).map(|()| outcome).map_err(unwrap_message)
    }
}

fn unwrap_message<T>(refused: PushError<Message<T>>) -> PushError<T> {
    refused.map(|message| message.data)
}

/// The producing side of a [`channel`].
pub struct ChannelProducer<T> {
    shared: Arc<Shared<T>>,
    items: Vec<T>,
    context: Option<StageContext>,
}

impl<T> ChannelProducer<T> {
    fn set_unmet_demand(&self, demand: usize) {
        self.shared.update(|store| store.credit = demand);
    }

    fn close(&self) -> Vec<T> {
        self.shared.update(|store| {
            store.closed = true;
            store.take_all()
        })
    }
}

impl<T: Send + 'static> Producer for ChannelProducer<T> {
    type Event = T;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        self.context = Some(context.clone());
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<T>,
    ) -> Result<Flow, Failure> {
        self.set_unmet_demand(demand);
        Ok(self.shared.emit(demand, out, &mut self.items).await)
    }

    async fn handle_cancel(&mut self, _: SubscriptionId, _: &CancelReason) -> Result<(), Failure> {
        self.handle_pause().await
    }

    async fn handle_pause(&mut self) -> Result<(), Failure> {
        self.set_unmet_demand(0);
        Ok(())
    }

    async fn prepare_for_draining(&mut self, out: &mut Emitter<T>) -> Result<(), Failure> {
        out.extend(self.close());
        Ok(())
    }

    /// A stage that fails does not drain, so items can be left.
    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        let left = self.close();
        if let Some(context) = self.context.take().filter(|_| !left.is_empty()) {
            context.report_discarded(left.len());
        }
        discard_each(left);
        Ok(())
    }
}

impl<T> Drop for ChannelProducer<T> {
    fn drop(&mut self) {
        discard_each(self.close());
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("closed", &self.is_closed()).finish()
    }
}

impl<T> fmt::Debug for ChannelProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChannelProducer").finish_non_exhaustive()
    }
}

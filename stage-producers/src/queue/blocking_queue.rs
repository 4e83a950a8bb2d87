use super::{AckingProducer, Ends, QueueProducer, QueueSink, Shared, Waiter, block_on};
use crate::PushError;
use futures::{Stream, StreamExt, stream};
use stage_core::SettingError;
use std::{error::Error, fmt, pin::pin, sync::Arc, time::Duration};

/// A queue whose `push` waits while it is full, and whose `pop` waits while it is empty.
///
/// Clones are the same queue. Waiters are served oldest first. It stays open until
/// [`close`](Self::close) is called.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let queue = stage_producers::BlockingQueue::bounded(2)?;
/// queue.push("a").await?;
/// queue.close();
/// assert_eq!(queue.pop().await, Some("a"));
/// assert_eq!(queue.pop().await, None);
/// # Ok(())
/// # }
/// ```
pub struct BlockingQueue<T>(Arc<Shared<T>>);

/// No item could be popped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PopError {
    /// There is none now. Only the `try_` methods give this.
    Empty,
    /// None came in time. Only the `_timeout` methods give this.
    Timeout,
    /// The queue is closed and has run dry.
    Closed,
}

impl<T> BlockingQueue<T> {
    /// A queue of at most `capacity` items, which must be at least 1. It allocates as it fills.
    pub fn bounded(capacity: usize) -> Result<Self, SettingError> {
        SettingError::check_count("capacity", capacity, usize::MAX)?;
        Ok(Self(Arc::new(Shared::new(capacity))))
    }

    /// A queue that is never full, which lifts the bound on memory.
    pub fn unbounded() -> Self {
        Self(Arc::new(Shared::new(usize::MAX)))
    }

    /// Pops the newest item first, instead of the oldest.
    #[must_use]
    pub fn lifo(self) -> Self {
        self.0.update(|store| store.lifo = true);
        self
    }

    /// Adds an item, waiting for room. Cancelling it drops the item, which was not added.
    pub async fn push(&self, item: T) -> Result<(), PushError<T>> {
        self.0.push(item).await
    }

    /// Adds an item, if there is room now.
    pub fn try_push(&self, item: T) -> Result<(), PushError<T>> {
        self.0.try_push(item)
    }

    /// Like [`push`](Self::push), but gives the item back after `timeout`.
    pub async fn push_timeout(&self, item: T, timeout: Duration) -> Result<(), PushError<T>> {
        self.0.push_timeout(item, timeout).await
    }

    /// Like [`push`](Self::push), but blocks the thread. Not for async code.
    pub fn blocking_push(&self, item: T) -> Result<(), PushError<T>> {
        block_on(self.push(item))
    }

    /// Adds the items in order, waiting for room for each. If the queue closes, those not added
    /// come back. Cancelling it drops them.
    pub async fn push_many(
        &self,
        items: impl IntoIterator<Item = T>,
    ) -> Result<(), PushError<Vec<T>>> {
        let mut items = Vec::from_iter(items).into_iter();
        while let Some(item) = items.next() {
            if let Err(refused) = self.push(item).await {
                return Err(refused.map(|item| [item].into_iter().chain(items).collect()));
            }
        }
        Ok(())
    }

    /// Adds a stream's items, polling it only as fast as there is room. If the queue closes, the
    /// item in hand comes back. Cancelling it drops that item.
    pub async fn push_stream(&self, items: impl Stream<Item = T>) -> Result<(), PushError<T>> {
        let mut items = pin!(items);
        while let Some(item) = items.next().await {
            self.push(item).await?;
        }
        Ok(())
    }

    /// A [`Sink`](futures::Sink) that pushes into this queue.
    pub fn sink(&self) -> QueueSink<T> {
        QueueSink::new(Arc::new(self.hold()))
    }

    /// Takes an item, waiting for one. Gives `None` once the queue is closed and empty.
    /// Cancelling it takes nothing.
    pub async fn pop(&self) -> Option<T> {
        self.pop_as(Waiter::Future).await
    }

    async fn pop_as(&self, waiter: Waiter) -> Option<T> {
        let mut item = None;
        self.0.pop_as(waiter, 1, false, |entry| item = Some(entry.1)).await;
        item
    }

    /// Takes an item, if there is one now.
    pub fn try_pop(&self) -> Result<T, PopError> {
        self.0.update(|store| match store.next() {
            Some((_, item)) => Ok(item),
            None if store.is_over(false) => Err(PopError::Closed),
            None => Err(PopError::Empty),
        })
    }

    /// Like [`pop`](Self::pop), but gives up after `timeout`.
    pub async fn pop_timeout(&self, timeout: Duration) -> Result<T, PopError> {
        let popped = tokio::time::timeout(timeout, self.pop()).await;
        popped.map_err(|_| PopError::Timeout)?.ok_or(PopError::Closed)
    }

    /// Like [`pop`](Self::pop), but blocks the thread. Not for async code.
    pub fn blocking_pop(&self) -> Option<T> {
        block_on(self.pop())
    }

    /// Waits for an item, then adds up to `limit` to `buffer` and returns how many. That is 0 only
    /// if the queue is closed and empty, or `limit` is 0. Cancelling it takes nothing.
    pub async fn pop_many(&self, buffer: &mut Vec<T>, limit: usize) -> usize {
        if limit == 0 { 0 } else { self.0.pop(limit, false, |entry| buffer.push(entry.1)).await }
    }

    /// A stream that pops an item each time one is asked of it.
    ///
    /// It takes an item only while it is polled, so a cancelled `next` holds none. While a stream is
    /// the oldest waiter, an item goes to whoever looks first.
    pub fn pop_stream(&self) -> impl Stream<Item = T> + Unpin + use<T> {
        Box::pin(stream::unfold(self.clone(), |queue| async {
            Some((queue.pop_as(Waiter::Kept).await?, queue))
        }))
    }

    /// Refuses further pushes, and wakes all who wait. What is in the queue can still be popped.
    pub fn close(&self) {
        self.0.close();
    }

    /// Whether [`close`](Self::close) was called.
    pub fn is_closed(&self) -> bool {
        self.0.update(|store| store.closed)
    }

    /// How many items it holds. Requeued ones can take that past the capacity.
    pub fn len(&self) -> usize {
        self.0.update(|store| store.len())
    }

    /// Whether it holds no item.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most items that pushes bring it to, or `None` if it is unbounded.
    pub fn capacity(&self) -> Option<usize> {
        Some(self.0.update(|store| store.capacity)).filter(|&capacity| capacity < usize::MAX)
    }

    /// A producer that pops items on demand, and ends when the queue is closed and empty.
    pub fn producer(&self) -> QueueProducer<T> {
        QueueProducer(self.hold())
    }

    /// A producer of messages, each with a clone of its item. One that is requeued or dropped
    /// returns to its old place in the queue; one that is acked or rejected is gone.
    ///
    /// It ends when the queue is closed and empty, and no message can return.
    pub fn acking_producer(&self) -> AckingProducer<T>
    where
        T: Clone + Send + 'static,
    {
        AckingProducer::new(self.hold())
    }

    fn hold(&self) -> Ends<T> {
        Ends { shared: self.0.clone(), closes: false }
    }
}

impl<T> Clone for BlockingQueue<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for BlockingQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockingQueue")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .field("closed", &self.is_closed())
            .finish()
    }
}

impl fmt::Display for PopError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "the queue is empty",
            Self::Timeout => "timed out waiting for an item",
            Self::Closed => "the queue is closed and empty",
        })
    }
}

impl Error for PopError {}

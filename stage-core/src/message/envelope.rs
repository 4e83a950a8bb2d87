use super::{Action, FetchMark, Lease, PendingOutcome, Receipt, marks::Flag, outcome::Watcher};
use crate::key::hash_key;
use std::{fmt, hash::Hash};
use tokio::sync::oneshot;

/// Data, and the duty to tell its source what became of it.
///
/// A pipeline settles its messages. A plain consumer calls [`ack`](Self::ack),
/// [`fail`](Self::fail) or [`release`](Self::release), or uses a [`Settlement`](crate::Settlement).
/// Only the first settling counts. A message that is dropped unsettled is requeued, so leave one out
/// with [`filter_map`](Self::filter_map) or [`settle`](Self::settle).
pub struct Message<T> {
    /// The payload.
    pub data: T,
    pub(super) receipt: Receipt,
}

impl<T> Message<T> {
    /// A message with no source to acknowledge to. See [`Acker`](crate::Acker) for one that has.
    #[inline]
    pub fn new(data: T) -> Self {
        Receipt::new(None, 0).attach(data)
    }

    /// The same message with other data.
    pub fn map<U>(self, f: impl FnOnce(T) -> U) -> Message<U> {
        self.receipt.attach(f(self.data))
    }

    /// Has a pipeline handle the messages with this key one at a time, in order.
    #[must_use]
    pub fn with_order_key(mut self, key: impl Hash) -> Self {
        self.receipt.extra().order_key = Some(hash_key(key));
        self
    }

    /// Says whether the source has delivered this message before.
    #[must_use]
    pub fn with_redelivered(mut self, redelivered: bool) -> Self {
        self.receipt.marks.set(Flag::Redelivered, redelivered);
        self
    }

    /// Says how often the source has delivered this message, counted from 1. Its delays then grow
    /// with that.
    #[must_use]
    #[inline]
    pub fn with_deliveries(mut self, count: u32) -> Self {
        self.receipt.set_deliveries(count);
        self.receipt.marks.set(Flag::Counted, true);
        self
    }

    /// Puts the message under a lease, which the source can mark as lost.
    #[must_use]
    pub fn with_lease(mut self, lease: Lease) -> Self {
        self.receipt.lease = Some(lease);
        self
    }

    /// Says when the message left its source, if that was before it was made.
    #[must_use]
    #[inline]
    pub fn with_fetch_mark(mut self, mark: FetchMark) -> Self {
        self.receipt.marks.set_position(mark.0 as usize);
        self.receipt.marks.set(Flag::ExactFetchMark, true);
        self
    }

    /// Whether the source has delivered this message before.
    pub fn is_redelivered(&self) -> bool {
        self.receipt.marks.has(Flag::Redelivered)
    }

    /// How often this message has been delivered, counted from 1: by its source, and by a pipeline
    /// in which it has waited since.
    pub fn deliveries(&self) -> u32 {
        self.receipt.deliveries()
    }

    /// Where this message is in its source, such as `orders/3@1207`. `None` if the source has no
    /// [name](crate::Acknowledger::origin) for it, or once it is settled.
    pub fn origin(&self) -> Option<String> {
        self.receipt.locator().origin()
    }

    /// Whether the source has taken this message back, so that work on it is wasted.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.receipt.is_lost()
    }

    /// Which try this is in a pipeline's current step, counted from 1.
    #[inline]
    pub fn attempt(&self) -> u32 {
        self.receipt.attempt()
    }

    /// Overrides what the source is told if this message succeeds.
    pub fn on_success(&mut self, action: Action) {
        self.receipt.extra().on_success = Some(action);
    }

    /// Overrides what the source is told if this message fails.
    pub fn on_failure(&mut self, action: Action) {
        self.receipt.extra().on_failure = Some(action);
    }

    /// What [`on_failure`](Self::on_failure) has set. In a pipeline's failure handler it is what
    /// will be done, unless the message has no source. `Reject` stands for a dead letter.
    pub fn failure_action(&self) -> Option<Action> {
        self.receipt.on_failure()
    }

    /// In a pipeline, closes this message's batch as soon as the message is in it.
    pub fn flush_batch(&mut self) {
        self.receipt.marks.set(Flag::Flush, true);
    }

    /// In a pipeline, completes this message after its last step, whose output is dropped.
    pub fn skip_batch(&mut self) {
        self.receipt.marks.set(Flag::Unbatched, true);
    }

    /// A future of how this message is settled, which may be by an early [`ack`](Self::ack). Ask
    /// before that.
    pub fn outcome(&mut self) -> PendingOutcome {
        let (sender, receiver) = oneshot::channel();
        self.receipt.extra().watchers.push(Watcher::Outcome(sender));
        PendingOutcome(receiver)
    }
}

impl<T> From<T> for Message<T> {
    fn from(data: T) -> Self {
        Self::new(data)
    }
}

impl<T: fmt::Debug> fmt::Debug for Message<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("data", &self.data)
            .field("attempt", &self.attempt())
            .field("redelivered", &self.is_redelivered())
            .finish_non_exhaustive()
    }
}

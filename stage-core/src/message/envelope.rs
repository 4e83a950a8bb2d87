use super::{
    AckError, Action, Flag, Lease, Outcome, PendingOutcome, Receipt, Settlement, marks::State,
};
use crate::Failure;
use std::{
    fmt,
    hash::{BuildHasher, Hash},
    sync::LazyLock,
};
use tokio::sync::oneshot;

/// Data, and the duty to tell its source what became of it.
///
/// A pipeline settles its messages. A plain consumer calls [`ack`](Self::ack),
/// [`fail`](Self::fail) or [`release`](Self::release), or uses a [`Settlement`]. Only the first
/// settling counts. A message that is dropped unsettled is requeued.
pub struct Message<T> {
    /// The payload.
    pub data: T,
    receipt: Receipt,
}

impl<T> Message<T> {
    /// A message with no source to acknowledge to. See [`Acker`](crate::Acker) for one that has.
    #[inline]
    pub fn new(data: T) -> Self {
        Self::from_parts(data, Receipt::new(None, 0))
    }

    /// The same message with other data.
    pub fn map<U>(self, f: impl FnOnce(T) -> U) -> Message<U> {
        Message::from_parts(f(self.data), self.receipt)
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

    /// Puts the message under a lease, which the source can mark as lost.
    #[must_use]
    pub fn with_lease(mut self, lease: Lease) -> Self {
        self.receipt.extra().lease = Some(lease);
        self
    }

    /// Whether the source has delivered this message before.
    pub fn is_redelivered(&self) -> bool {
        self.receipt.marks.has(Flag::Redelivered)
    }

    /// Whether the source has taken this message back, so that work on it is wasted.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.receipt.is_lost()
    }

    /// Which try this is in a pipeline's processors, counted from 1.
    pub fn attempt(&self) -> u32 {
        self.receipt.marks.retries().saturating_add(1)
    }

    /// Overrides what the source is told if this message succeeds.
    pub fn on_success(&mut self, action: Action) {
        self.receipt.extra().on_success = Some(action);
    }

    /// Overrides what the source is told if this message fails.
    pub fn on_failure(&mut self, action: Action) {
        self.receipt.extra().on_failure = Some(action);
    }

    /// In a pipeline, closes this message's batch as soon as the message is in it.
    pub fn flush_batch(&mut self) {
        self.receipt.marks.set(Flag::Flush, true);
    }

    /// In a pipeline, completes this message once it is processed; its output is dropped.
    pub fn skip_batch(&mut self) {
        self.receipt.marks.set(Flag::Unbatched, true);
    }

    /// A future of how this message is settled, which may be by an early [`ack`](Self::ack). Ask
    /// before that.
    pub fn outcome(&mut self) -> PendingOutcome {
        let (sender, receiver) = oneshot::channel();
        self.receipt.extra().watchers.push(sender);
        PendingOutcome(receiver)
    }

    /// Settles the message now as a success, which acks it unless `on_success` says otherwise.
    ///
    /// In a pipeline this is an early ack: handling goes on, and nothing more is sent to the
    /// source, even after an error here. If cancelled, the call finishes in the background.
    pub fn ack(&mut self) -> impl Future<Output = Result<(), AckError>> + Send {
        settle(&mut self.receipt, Outcome::Succeeded)
    }

    /// Settles the message now as a failure, which rejects it unless `on_failure` says otherwise.
    ///
    /// A pipeline's handler returns an error instead, so that retries and the failure handler
    /// apply; after this, or a release, its output is dropped. If cancelled, the call finishes in the background.
    pub fn fail(
        &mut self,
        reason: impl Into<Failure>,
    ) -> impl Future<Output = Result<(), AckError>> + Send {
        settle(&mut self.receipt, Outcome::Failed(reason.into()))
    }

    /// Hands the message back unhandled. If cancelled, the call finishes in the background.
    pub fn release(&mut self) -> impl Future<Output = Result<(), AckError>> + Send {
        settle(&mut self.receipt, Outcome::Released)
    }

    #[inline]
    pub(super) fn from_parts(data: T, receipt: Receipt) -> Self {
        Self { data, receipt }
    }

    #[doc(hidden)]
    #[inline]
    pub fn into_parts(self) -> (T, Receipt) {
        (self.data, self.receipt)
    }

    #[doc(hidden)]
    #[inline]
    pub fn marks(&self) -> super::Marks {
        self.receipt.marks
    }

    #[doc(hidden)]
    #[inline]
    pub fn receipt(&mut self) -> &mut Receipt {
        &mut self.receipt
    }
}

async fn settle(receipt: &mut Receipt, outcome: Outcome) -> Result<(), AckError> {
    if receipt.marks.state() != State::Open {
        return Ok(());
    }
    let (goes_back, lost) = (receipt.goes_back(&outcome), receipt.is_lost());
    receipt.marks.set(Flag::GivenUp, !outcome.is_success());
    outcome.failure().into_iter().for_each(|failure| receipt.doom(failure.clone()));
    let mut settlement = Settlement::new();
    settlement.add_receipt(receipt, outcome);
    receipt.marks.set_state(State::Sent);
    let mut result = settlement.send().await;
    if lost {
        result = Err(AckError::new("the lease was lost, so the source will deliver it again"));
    }
    receipt.marks.set_state(match result {
        Err(_) => State::AckFailed,
        Ok(()) if goes_back => State::WentBack,
        Ok(()) => State::Settled,
    });
    result
}

/// Order keys are compared by this hash. A collision only puts two keys in one order.
#[inline]
pub fn hash_key(key: impl Hash) -> u64 {
    static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    SEED.hash_one(key)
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

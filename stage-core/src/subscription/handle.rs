use crate::{CancelReason, StageError};
use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

/// Tells one subscription from every other in the process. A later one sorts higher.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriptionId {
    serial: u64,
    slot: usize,
}

impl SubscriptionId {
    pub(crate) fn new(slot: usize) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self { serial: NEXT.fetch_add(1, Ordering::Relaxed), slot }
    }

    pub(crate) fn slot(self) -> usize {
        self.slot
    }
}

impl fmt::Debug for SubscriptionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SubscriptionId({})", self.serial)
    }
}

/// How a subscription or a stage ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Ending {
    /// The stage ran out of events, or was stopped.
    Finished,
    /// The subscription was cancelled.
    Cancelled,
    /// The stage failed.
    Failed(StageError),
}

/// A producer's side of a subscription, with the event type erased.
pub(crate) trait Link: Send + Sync {
    fn ask(&self, id: SubscriptionId, count: usize);
    fn cancel(&self, id: SubscriptionId, reason: &CancelReason);
    /// Counts `running` jobs of a pool of `workers` against the window. False if that shuts it.
    fn narrow(&self, id: SubscriptionId, running: usize, workers: usize) -> bool;
    fn owed(&self, id: SubscriptionId) -> usize;
    fn name(&self) -> &str;
}

/// A handle to one subscription, usable from any task and inside callbacks.
///
/// Dropping it does not cancel the subscription.
#[derive(Clone)]
pub struct Subscription {
    pub(crate) id: SubscriptionId,
    pub(crate) link: Arc<dyn Link>,
    reason: Arc<OnceLock<CancelReason>>,
}

impl Subscription {
    pub(crate) fn new(id: SubscriptionId, link: Arc<dyn Link>) -> Self {
        Self { id, link, reason: Arc::default() }
    }

    /// This subscription's id.
    pub fn id(&self) -> SubscriptionId {
        self.id
    }

    /// The name of the stage that it is to.
    pub fn producer(&self) -> &str {
        self.link.name()
    }

    /// Asks for `count` more events. Does nothing unless the demand is
    /// [manual](crate::Demand::manual).
    pub fn ask(&self, count: usize) {
        self.link.ask(self.id, count);
    }

    /// How many events were asked for and have not reached the consumer yet.
    pub fn owed(&self) -> usize {
        self.link.owed(self.id)
    }

    /// Takes no more events. Those already sent are still handled.
    pub fn cancel(&self) {
        self.link.cancel(self.id, self.reason.get_or_init(|| CancelReason::Requested));
    }

    /// [Cancels](Self::cancel), and says why. Only the first cancel's reason counts.
    ///
    /// The producer gets it in [`handle_cancel`](crate::Producer::handle_cancel).
    pub fn cancel_with(&self, reason: impl Into<Arc<str>>) {
        let reason = CancelReason::Given(reason.into());
        self.link.cancel(self.id, self.reason.get_or_init(|| reason));
    }

    /// The reason of the first cancel, if there was one.
    pub fn cancel_reason(&self) -> Option<&CancelReason> {
        self.reason.get()
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription")
            .field("id", &self.id)
            .field("producer", &self.producer())
            .finish()
    }
}

use super::{api::LONGEST_HOLD, error::Refusal, holder::Holder};
use crate::{
    broker::renewal::{Lapse, Term, renew},
    log_limit::LogLimit,
};
use futures::future::join_all;
use stage_core::{Failure, Lease};
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::{Mutex, MutexGuard, RwLock, watch},
    time::Instant,
};

/// Kept clear of the 12 hours, for a request's own way.
const MARGIN: Duration = Duration::from_secs(15);

/// This process's claim on one message.
pub(super) struct Hold {
    id: String,
    holder: Arc<Holder>,
    lease: Lease,
    state: watch::Sender<State>,
    /// On a FIFO queue, the later messages of its group. SQS hands out no others of the group
    /// while any is in flight, so they are all from the same receive.
    behind: Vec<Arc<Hold>>,
    /// Locked while it is on its way to the dead-letter queue, which it may fail to reach.
    dead_lettering: Mutex<()>,
    /// Read by each extension under way, so that none can land after the message has gone back.
    extending: RwLock<()>,
}

/// What one receive of a message gives.
#[derive(Clone)]
pub(super) struct Receipt {
    pub(super) handle: Arc<str>,
    pub(super) receive_count: u32,
    /// When the receive was sent. SQS starts its 12 hours no sooner.
    pub(super) asked: Instant,
    /// Until when the message is known to be hidden.
    pub(super) expiry: Instant,
}

#[derive(Clone)]
struct State {
    phase: Phase,
    receipt: Receipt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It is being kept hidden.
    Held,
    /// It is visible again, but its receipt can still delete it.
    Lapsed,
    /// An earlier message of its group goes back, and this one is yet to follow.
    Recalled,
    Deleting,
    Ended,
}

impl Receipt {
    fn limit(&self) -> Instant {
        self.asked + Duration::from_secs(LONGEST_HOLD.into()) - MARGIN
    }

    /// `delay` rounded up to seconds, and cut to what SQS still allows.
    fn allowed(&self, delay: Duration) -> u16 {
        let left = (self.limit() - Instant::now()).as_secs();
        delay.as_nanos().div_ceil(1_000_000_000).min(left.into()) as u16
    }
}

impl Hold {
    pub(super) fn new(
        holder: Arc<Holder>,
        id: String,
        receipt: Receipt,
        behind: Vec<Arc<Self>>,
    ) -> Arc<Self> {
        let state = watch::Sender::new(State { phase: Phase::Held, receipt });
        let (lease, dead_lettering, extending) = Default::default();
        let hold = Arc::new(Self { id, holder, lease, state, behind, dead_lettering, extending });
        hold.holder.add(&hold);
        hold
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    pub(super) fn lease(&self) -> &Lease {
        &self.lease
    }

    pub(super) async fn lock_dead_lettering(&self) -> MutexGuard<'_, ()> {
        self.dead_lettering.lock().await
    }

    /// Changes the phase, if `allows` that of the present state.
    fn enter(&self, phase: Phase, allows: impl FnOnce(&State) -> bool) -> bool {
        self.state.send_if_modified(|state| allows(state).then(|| state.phase = phase).is_some())
    }

    /// SQS has delivered the message again. If the first delivery is still at work, that goes on
    /// under the new receipt, and this gives true.
    pub(super) fn take_over(&self, receipt: &Receipt) -> bool {
        self.state.send_if_modified(|state| {
            let is_later = receipt.receive_count > state.receipt.receive_count;
            state.phase = match state.phase {
                Phase::Held | Phase::Lapsed if is_later => Phase::Held,
                Phase::Deleting if is_later => Phase::Deleting,
                _ => return false,
            };
            state.receipt = receipt.clone();
            self.lease.mark_renewed();
            true
        })
    }

    /// Keeps the message hidden until it is settled. The holds of one receive are due at the same
    /// moments, so they share requests, but none waits for another.
    pub(super) async fn keep(self: Arc<Self>) {
        let mut changes = self.state.subscribe();
        loop {
            let State { phase, receipt } = changes.borrow_and_update().clone();
            // Extensions are whole seconds, so the last falls up to one short of the limit.
            let limit = receipt.limit() - Duration::from_secs(1);
            let term = Term { length: self.holder.visibility, expiry: receipt.expiry, limit };
            if !matches!(phase, Phase::Held | Phase::Lapsed) {
                return;
            }
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                lapse = renew(term, || self.extend()), if phase == Phase::Held => {
                    self.lapse(lapse, &receipt).await;
                }
            }
        }
    }

    /// In a task of its own, so that it keeps its lock until SQS has answered.
    fn extend(self: &Arc<Self>) -> impl Future<Output = Result<Instant, Failure>> + use<> {
        let hold = self.clone();
        let task = tokio::spawn(async move {
            let _extending = hold.extending.read().await;
            let State { phase: Phase::Held, receipt } = hold.state.borrow().clone() else {
                return Err("it is no longer held".into());
            };
            let seconds = receipt.allowed(hold.holder.visibility);
            let expiry = Instant::now() + Duration::from_secs(seconds.into());
            match hold.holder.changes.send(0, (receipt.handle, seconds)).await {
                Ok(()) => {}
                Err(failure) if Refusal::of(&failure).is_some_and(Refusal::is_of_entry) => {
                    return Err(failure);
                }
                // Whatever befell the request, the message is still hidden for now.
                Err(failure) => return Err(Failure::transient(failure)),
            }
            hold.state.send_if_modified(|state| {
                state.receipt.expiry = state.receipt.expiry.max(expiry);
                false
            });
            Ok(expiry)
        });
        async { task.await? }
    }

    /// The lease is marked as lost only where a delete is hopeless, as nothing is sent after that.
    /// A FIFO queue refuses the receipt of a message that has become visible. But it may still be
    /// hidden, by an extension whose answer was lost.
    async fn lapse(&self, lapse: Lapse, receipt: &Receipt) {
        let (reason, is_lost) = match &lapse {
            Lapse::Refused(failure) => {
                (failure.to_string(), Refusal::of(failure).is_some_and(Refusal::is_of_receipt))
            }
            Lapse::Expired => ("its visibility was not extended in time".to_owned(), false),
            Lapse::Limit => ("SQS hides a message for at most 12 hours".to_owned(), false),
        };
        let is_current =
            |it: &State| it.phase == Phase::Held && it.receipt.handle == receipt.handle;
        // Under the state's lock, so that it cannot undo a renewal.
        let lapses = |it: &State| is_current(it).then(|| self.lease.mark_lapsed()).is_some();
        if !self.enter(if is_lost { Phase::Ended } else { Phase::Lapsed }, lapses) {
            return;
        }
        // Many can lapse at once, and the stats count them all.
        static LOG: LogLimit = LogLimit::new();
        if LOG.allows() {
            tracing::warn!(
                id = self.id,
                reason,
                "an SQS message is no longer hidden, and may come again"
            );
        }
        if is_lost {
            self.lease.mark_lost();
        }
        self.release_those_behind().await;
    }

    /// It is tried for a whole visibility timeout. That also covers an extension that got through
    /// although its answer did not.
    pub(super) async fn delete(&self) -> Result<(), Failure> {
        let is_open = |it: &State| matches!(it.phase, Phase::Held | Phase::Lapsed);
        if !self.enter(Phase::Deleting, is_open) {
            return Err(
                "it is no longer held, or follows a message of its group that went back".into()
            );
        }
        let deadline = Instant::now() + self.holder.visibility;
        loop {
            let mut used = None;
            let handle = || used.insert(self.state.borrow().receipt.handle.clone()).clone();
            let result = self.holder.deletes.send_until(deadline, 0, handle).await;
            // SQS answers an outdated receipt with a success, and may keep the message.
            if self.enter(Phase::Ended, |it| Some(&it.receipt.handle) == used.as_ref()) {
                return result;
            }
        }
    }

    /// Makes the message visible after `delay`. One that has lapsed is left alone, since another
    /// consumer may hold it by now.
    pub(super) async fn give_back(&self, delay: Duration) -> Result<(), Failure> {
        if !self.enter(Phase::Ended, |it| matches!(it.phase, Phase::Held | Phase::Recalled)) {
            self.end();
            return Ok(());
        }
        let _not_extending = self.extending.write().await;
        let receipt = self.state.borrow().receipt.clone();
        if receipt.expiry <= Instant::now() {
            return Ok(());
        }
        let change = || (receipt.handle.clone(), receipt.allowed(delay));
        self.holder.changes.send_until(receipt.expiry, 0, change).await
    }

    /// Stops extending, so that the message returns when its visibility runs out.
    pub(super) fn end(&self) {
        self.enter(Phase::Ended, |it| it.phase != Phase::Recalled);
    }

    /// The message will come again, so those behind it must neither start nor be deleted.
    pub(super) fn recall_those_behind(&self) {
        for hold in &self.behind {
            hold.enter(Phase::Recalled, |it| it.phase == Phase::Held);
            hold.lease.mark_lost();
        }
    }

    /// If this fails they return all the same, as they are no longer extended.
    pub(super) async fn release_those_behind(&self) {
        self.recall_those_behind();
        let recalled = self.behind.iter().filter(|it| it.state.borrow().phase == Phase::Recalled);
        join_all(recalled.map(|hold| hold.give_back(Duration::ZERO))).await;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.holder.remove(&self.id);
    }
}

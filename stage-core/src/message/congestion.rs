//! Back-pressure from an acknowledger that cannot keep up with dropped messages.
//!
//! Nobody awaits the requeue of a dropped message, and a stage does not know its producer's
//! `Acker`. So an `Acker` that is behind says so to whichever stage is making messages with it.

use super::ledger::{Account, Ledger};
use std::{
    cell::Cell,
    sync::{Arc, atomic::Ordering},
};

thread_local! {
    static REPORTED: Cell<Option<&'static Account>> = const { Cell::new(None) };
}

#[cold]
pub(super) fn report(account: &'static Account) {
    REPORTED.set(Some(account));
}

/// The acknowledger that a stage must wait for, if any.
#[derive(Default)]
pub(crate) struct Congestion(Option<Arc<Ledger>>);

impl Congestion {
    /// Takes note of a report that is made during `poll`.
    #[inline(always)]
    pub(crate) fn watch<R>(&mut self, poll: impl FnOnce() -> R) -> R {
        REPORTED.set(None);
        let result = poll();
        if let Some(account) = REPORTED.get() {
            self.0 = account.ledger();
        }
        result
    }

    /// If there was a report, a future that waits for that acknowledger to catch up.
    #[inline]
    pub(crate) fn take(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        let ledger = self.0.take()?;
        Some(async move {
            ledger.wait_until(|ledger| !ledger.account.congested.load(Ordering::Relaxed)).await;
        })
    }
}

//! Back-pressure from an acknowledger that cannot keep up with dropped messages.
//!
//! Nobody awaits the requeue of a dropped message, and a stage does not know its producer's
//! `Acker`. So an `Acker` that is behind says so to whichever stage is making messages with it.

use super::ledger::Ledger;
use std::{
    cell::Cell,
    sync::{Arc, Weak, atomic::Ordering},
};

thread_local! {
    /// Apart from the reporter, because a value with no destructor is quicker to reach.
    static REPORTED: Cell<bool> = const { Cell::new(false) };
    static REPORTER: Cell<Weak<Ledger>> = const { Cell::new(Weak::new()) };
}

#[cold]
pub(super) fn report(ledger: &Arc<Ledger>) {
    REPORTED.set(REPORTER.try_with(|reporter| reporter.set(Arc::downgrade(ledger))).is_ok());
}

/// The acknowledger that a stage must wait for, if any.
#[derive(Default)]
pub(crate) struct Congestion(Option<Arc<Ledger>>);

impl Congestion {
    /// Takes note of a report that is made during `poll`.
    #[inline(always)]
    pub(crate) fn watch<R>(&mut self, poll: impl FnOnce() -> R) -> R {
        REPORTED.set(false);
        let result = poll();
        if REPORTED.get() {
            self.0 = REPORTER.take().upgrade();
        }
        result
    }

    /// If there was a report, a future that waits for that acknowledger to catch up.
    #[inline]
    pub(crate) fn take(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        let ledger = self.0.take()?;
        Some(async move {
            ledger.wait_until(|ledger| !ledger.congested.load(Ordering::Relaxed)).await;
        })
    }
}

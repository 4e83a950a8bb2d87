use super::{Action, ledger::Ledger};
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
};

/// Accounts whose ledgers are gone.
static SPARE: Mutex<Vec<&'static Account>> = Mutex::new(Vec::new());

/// What a message knows of its source.
///
/// The count of unsettled messages keeps the ledger alive, so a message needs no `Arc` of its own,
/// which would cost two more atomic operations. For that an account is never freed, but is reused:
/// it means nothing to a message that has been settled.
#[derive(Default)]
pub(super) struct Account {
    pub(super) on_success: AtomicU64,
    pub(super) on_failure: AtomicU64,
    pub(super) unsettled: AtomicUsize,
    pub(super) congested: AtomicBool,
    /// The ledger, and whether an `Acker` can still make messages.
    holder: Mutex<(Option<Arc<Ledger>>, bool)>,
}

impl Account {
    pub(super) fn open(ledger: impl FnOnce(&'static Self) -> Ledger) -> Arc<Ledger> {
        let account = SPARE.lock().pop().unwrap_or_else(|| Box::leak(Box::default()));
        account.on_success.store(Action::Ack.to_bits(), Ordering::Relaxed);
        account.on_failure.store(Action::Reject.to_bits(), Ordering::Relaxed);
        account.unsettled.store(0, Ordering::Relaxed);
        account.congested.store(false, Ordering::Relaxed);
        let ledger = Arc::new(ledger(account));
        *account.holder.lock() = (Some(ledger.clone()), true);
        ledger
    }

    /// It is there for as long as a message is unsettled.
    pub(super) fn ledger(&self) -> Option<Arc<Ledger>> {
        self.holder.lock().0.clone()
    }

    #[inline]
    pub(super) fn acks_successes(&self) -> bool {
        Action::from_bits(self.on_success.load(Ordering::Relaxed)) == Action::Ack
    }

    /// Lets go of the ledger if no `Acker` and no message is left. The caller still has it.
    pub(super) fn review(&self, last_acker_goes: bool) {
        let (ledger, has_acker) = &mut *self.holder.lock();
        *has_acker &= !last_acker_goes;
        ledger.take_if(|ledger| !*has_acker && ledger.has_every_ticket());
    }

    pub(super) fn recycle(&'static self) {
        SPARE.lock().push(self);
    }
}

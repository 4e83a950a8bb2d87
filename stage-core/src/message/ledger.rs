use super::{AckError, Action, action::Call};
use crate::log_limit::LogLimit;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
};
use tokio::{runtime::Handle, sync::Notify};

/// An acknowledger with its token type erased. A ticket stands for a token.
pub(super) trait Port: Send + Sync {
    fn call(&self, call: Call, tickets: Vec<u64>) -> BoxFuture<'_, Result<(), AckError>>;
}

/// What the messages of one `Acker` share: the way to its acknowledger, and the count it is owed.
pub(super) struct Ledger {
    pub(super) port: Arc<dyn Port>,
    pub(super) account: &'static Account,
    /// Held during calls, so that they run one at a time and in order, unless they may overlap.
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) overlaps: bool,
    pub(super) failures: AtomicU64,
    /// Notified when `unsettled` reaches zero or the congestion ends.
    pub(super) progress: Notify,
    pub(super) dropped: Mutex<Dropped>,
    /// Where to requeue messages that are dropped on a thread with no runtime.
    runtime: OnceLock<Handle>,
    pub(super) log: LogLimit,
}

#[derive(Default)]
pub(super) struct Dropped {
    pub(super) tickets: Vec<(Call, u64)>,
    pub(super) sweeping: bool,
}

impl Ledger {
    pub(super) fn new(port: Arc<dyn Port>, overlaps: bool) -> Arc<Self> {
        Account::open(|account| Self {
            port,
            overlaps,
            account,
            turn: Default::default(),
            failures: Default::default(),
            progress: Notify::new(),
            dropped: Default::default(),
            runtime: OnceLock::new(),
            log: LogLimit::new(5),
        })
    }

    #[inline(always)]
    pub(super) fn issue(&self) -> &'static Account {
        if self.account.unsettled.fetch_add(1, Ordering::Relaxed) == 0 {
            self.runtime();
        }

        self.account
    }

    #[cold]
    pub(super) fn runtime(&self) -> Option<&Handle> {
        self.runtime.get().or_else(|| {
            let current = Handle::try_current().ok()?;
            Some(self.runtime.get_or_init(|| current))
        })
    }

    pub(super) fn unsettled(&self) -> usize {
        self.account.unsettled.load(Ordering::Acquire)
    }

    /// Whether the only unsettled messages are dropped ones, which no runtime may be left to sweep.
    pub(super) fn has_every_ticket(&self) -> bool {
        let dropped = self.dropped.lock();
        dropped.tickets.len() == self.unsettled()
    }

    pub(super) fn failures(&self) -> u64 {
        self.failures.load(Ordering::Relaxed)
    }

    pub(super) async fn wait_until(&self, done: impl Fn(&Self) -> bool) {
        loop {
            let progress = self.progress.notified();
            if done(self) {
                return;
            }
            progress.await;
        }
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.account.recycle();
    }
}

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
    fn open(ledger: impl FnOnce(&'static Self) -> Ledger) -> Arc<Ledger> {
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

    fn recycle(&'static self) {
        SPARE.lock().push(self);
    }
}

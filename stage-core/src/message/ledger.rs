use super::{AckError, Action, action::Call, locator, original::Copier, requeues::Streak};
use crate::{Failure, FailurePolicy, log_limit::LogLimit, policy::Jitter};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
};
use tokio::{runtime::Handle, sync::Notify};

/// An acknowledger with its token type erased. A ticket stands for a token.
pub(super) trait Port: Send + Sync {
    /// For a reject, `reasons` has one for each ticket, or is empty.
    fn call(
        &self,
        call: Call,
        tickets: Vec<u64>,
        reasons: Vec<Option<Failure>>,
    ) -> BoxFuture<'_, Result<(), AckError>>;

    fn origin(&self, ticket: u64) -> Option<String>;

    /// Whether a ticket is the token itself.
    fn has_plain_tokens(&self) -> bool;
}

/// What the messages of one `Acker` share: the way to its acknowledger, and the count it is owed.
pub(super) struct Ledger {
    pub(super) port: Arc<dyn Port>,
    pub(super) on_success: SharedAction,
    pub(super) policy: Mutex<FailurePolicy>,
    /// Stands for it in a [`Locator`](super::Locator).
    pub(super) number: u32,
    /// One for all its delays, so that messages which fail together go back in one call.
    pub(super) jitter: Jitter,
    pub(super) streak: Mutex<Streak>,
    pub(super) copier: OnceLock<Copier>,
    /// Whether the first message that was asked had an origin.
    pub(super) names_messages: OnceLock<bool>,
    /// Tickets that have left their messages, and whose call has not returned.
    pub(super) owed: AtomicUsize,
    pub(super) congested: AtomicBool,
    /// Held during calls, so that they run one at a time and in order, unless they may overlap.
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) overlaps: bool,
    pub(super) restores_order: bool,
    pub(super) failures: AtomicU64,
    /// Notified when `owed` reaches zero or the congestion ends.
    pub(super) progress: Notify,
    pub(super) dropped: Mutex<Dropped>,
    /// Where to requeue messages that are dropped on a thread with no runtime.
    runtime: OnceLock<Handle>,
    pub(super) log: LogLimit,
}

/// What an unsettled message holds. The count of this `Arc` is also the count of those messages,
/// which saves each an atomic operation.
pub(super) type Claim = Arc<Arc<Ledger>>;

#[derive(Default)]
pub(super) struct Dropped {
    pub(super) tickets: Vec<(Call, u64)>,
    pub(super) sweeping: bool,
}

impl Ledger {
    pub(super) fn new(port: Arc<dyn Port>, overlaps: bool, restores_order: bool) -> Arc<Self> {
        Arc::new_cyclic(|ledger| Self {
            port,
            on_success: SharedAction::new(Action::Ack),
            policy: Mutex::default(),
            number: locator::register(ledger),
            jitter: Jitter::random(),
            streak: Mutex::default(),
            copier: OnceLock::new(),
            names_messages: OnceLock::new(),
            owed: AtomicUsize::new(0),
            congested: AtomicBool::new(false),
            overlaps,
            restores_order,
            turn: Default::default(),
            failures: Default::default(),
            progress: Notify::new(),
            dropped: Default::default(),
            runtime: OnceLock::new(),
            log: LogLimit::new(5),
        })
    }

    #[cold]
    pub(super) fn runtime(&self) -> Option<&Handle> {
        self.runtime.get().or_else(|| {
            let current = Handle::try_current().ok()?;
            Some(self.runtime.get_or_init(|| current))
        })
    }

    /// Notes the current runtime, for messages that are dropped outside any.
    #[inline(always)]
    pub(super) fn remember_runtime(&self) {
        if self.runtime.get().is_none() {
            self.runtime();
        }
    }

    /// Counts tickets that are due a call. Their claims may be dropped after this, not before.
    #[inline]
    pub(super) fn owe(&self, count: usize) {
        self.owed.fetch_add(count, Ordering::SeqCst);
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
        locator::unregister(self.number);
    }
}

/// An action that can be changed through a shared reference.
pub(super) struct SharedAction(AtomicU64);

impl SharedAction {
    fn new(action: Action) -> Self {
        Self(action.to_bits().into())
    }

    #[inline]
    pub(super) fn get(&self) -> Action {
        Action::from_bits(self.0.load(Ordering::Relaxed))
    }

    pub(super) fn set(&self, action: Action) {
        self.0.store(action.to_bits(), Ordering::Relaxed);
    }
}

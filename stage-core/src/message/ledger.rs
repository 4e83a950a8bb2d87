use super::{AckError, account::Account, action::Call};
use crate::{isolate::catch, log_limit::LogLimit};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use std::{
    mem,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};
use tokio::{runtime::Handle, sync::Notify};

/// With this many dropped messages waiting for the acknowledger, their producer is held back.
const CONGESTED_AT: usize = 1024;

/// An acknowledger with its token type erased. A ticket stands for a token.
pub(super) trait Port: Send + Sync {
    fn call(&self, call: Call, tickets: Vec<u64>) -> BoxFuture<'_, Result<(), AckError>>;
}

/// What the messages of one `Acker` share: the way to its acknowledger, and the count it is owed.
pub(super) struct Ledger {
    port: Arc<dyn Port>,
    pub(super) account: &'static Account,
    /// Held during calls, so that they run one at a time and in order, unless they may overlap.
    turn: tokio::sync::Mutex<()>,
    pub(super) overlaps: bool,
    failures: AtomicU64,
    /// Notified when `unsettled` reaches zero or the congestion ends.
    progress: Notify,
    dropped: Mutex<Dropped>,
    /// Where to requeue messages that are dropped on a thread with no runtime.
    runtime: OnceLock<Handle>,
    log: LogLimit,
}

#[derive(Default)]
struct Dropped {
    tickets: Vec<(Call, u64)>,
    sweeping: bool,
}

/// The calls that one acknowledger is due. Dropping it counts them as made.
pub(super) struct Calls {
    pub(super) ledger: Arc<Ledger>,
    pub(super) acks: Vec<u64>,
    others: Vec<(Call, Vec<u64>)>,
    /// The tickets in both.
    pub(super) count: usize,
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
    pub(super) fn issue(self: &Arc<Self>) -> &'static Account {
        if self.account.unsettled.fetch_add(1, Ordering::Relaxed) == 0 {
            self.runtime();
        }
        if self.account.congested.load(Ordering::Relaxed) {
            congestion::report(self);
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

    /// Takes the ticket of a message that was dropped. `Drop` cannot wait, so a task sends it.
    pub(super) fn adopt(self: &Arc<Self>, call: Call, ticket: u64) {
        let mut dropped = self.dropped.lock();
        dropped.tickets.push((call, ticket));
        self.account.congested.store(dropped.tickets.len() >= CONGESTED_AT, Ordering::Relaxed);
        drop(dropped);
        self.start_sweep();
        self.account.review(false);
    }

    pub(super) fn start_sweep(self: &Arc<Self>) {
        let Some(runtime) = Handle::try_current().ok().or_else(|| self.runtime().cloned()) else {
            return;
        };
        let mut dropped = self.dropped.lock();
        if !dropped.tickets.is_empty() && !mem::replace(&mut dropped.sweeping, true) {
            drop(dropped);
            runtime.spawn(Sweep(Some(self.clone())).run());
        }
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.account.recycle();
    }
}

/// The task that sends the tickets of dropped messages, and ends when there are none.
struct Sweep(Option<Arc<Ledger>>);

impl Sweep {
    async fn run(mut self) {
        while let Some(ledger) = self.0.clone() {
            let tickets = {
                let mut dropped = ledger.dropped.lock();
                ledger.account.congested.store(false, Ordering::Relaxed);
                if dropped.tickets.is_empty() {
                    dropped.sweeping = false;
                    self.0 = None;
                    return;
                }
                mem::take(&mut dropped.tickets)
            };
            ledger.progress.notify_waiters();
            let mut calls = Calls::new(ledger, 0);
            tickets.into_iter().for_each(|(call, ticket)| calls.add(call, ticket));
            calls.make().await;
        }
    }
}

impl Drop for Sweep {
    /// The runtime shut down first. Another may sweep later.
    fn drop(&mut self) {
        if let Some(ledger) = &self.0 {
            ledger.dropped.lock().sweeping = false;
        }
    }
}

impl Calls {
    pub(super) fn new(ledger: Arc<Ledger>, expected_acks: usize) -> Self {
        Self { ledger, acks: Vec::with_capacity(expected_acks), others: Vec::new(), count: 0 }
    }

    #[inline]
    pub(super) fn add(&mut self, call: Call, ticket: u64) {
        self.count += 1;
        if call == Call::Ack { self.acks.push(ticket) } else { self.add_other(call, ticket) }
    }

    /// Messages that go back keep their order, so they join only the latest such call.
    fn add_other(&mut self, call: Call, ticket: u64) {
        let latest = self.others.iter_mut().rfind(|(made, _)| made.goes_back() == call.goes_back());
        match latest {
            Some((made, tickets)) if *made == call => tickets.push(ticket),
            _ => self.others.push((call, vec![ticket])),
        }
    }

    /// Makes the calls. Gives the number of tokens that failed, and the first error.
    pub(super) async fn make(mut self) -> Option<(u64, AckError)> {
        let acks = (Call::Ack, mem::take(&mut self.acks));
        // Acks come last, so that a source which keeps an order knows by then what went back.
        let calls = mem::take(&mut self.others).into_iter().chain([acks]);
        let ledger = &*self.ledger;
        let _turn = match (!ledger.overlaps).then(|| ledger.turn.try_lock()) {
            Some(Err(_)) => Some(ledger.turn.lock().await),
            turn => turn.and_then(Result::ok),
        };
        let mut failed: Option<(u64, AckError)> = None;
        for (call, tickets) in calls.filter(|(_, tickets)| !tickets.is_empty()) {
            let sent = tickets.len();
            let result = catch(async { Ok(ledger.port.call(call, tickets).await) }).await;
            let Err(error) = result.unwrap_or_else(|panic| Err(AckError::new(panic))) else {
                continue;
            };
            let named = error.tokens().len();
            let count = if named == 0 { sent } else { named.min(sent) } as u64;
            ledger.failures.fetch_add(count, Ordering::Relaxed);
            if let Some(suppressed) = ledger.log.admit() {
                tracing::error!(?call, count, suppressed, %error, "acknowledger failed");
            }
            failed.get_or_insert((0, error)).0 += count;
        }
        failed
    }

    /// Gives up the calls without making them: the messages count as dropped.
    pub(super) fn abandon(mut self) {
        self.count = 0;
        let others = mem::take(&mut self.others).into_iter().flat_map(|(_, tickets)| tickets);
        for ticket in mem::take(&mut self.acks).into_iter().chain(others) {
            self.ledger.adopt(Call::Requeue(Default::default()), ticket);
        }
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        if self.ledger.account.unsettled.fetch_sub(self.count, Ordering::AcqRel) == self.count {
            self.ledger.account.review(false);
            self.ledger.progress.notify_waiters();
        }
    }
}

/// Back-pressure from an acknowledger that cannot keep up with dropped messages.
///
/// Nobody awaits the requeue of a dropped message, and a stage does not know its producer's
/// `Acker`. So an `Acker` that is behind says so to whichever stage is making messages with it.
pub(crate) mod congestion {
    use super::{Arc, Ledger, Ordering};
    use std::cell::Cell;

    tokio::task_local! {
        static BEHIND: Cell<Option<Arc<Ledger>>>;
    }

    pub(crate) fn scope<F: Future>(stage: F) -> impl Future<Output = F::Output> {
        BEHIND.scope(Cell::new(None), stage)
    }

    #[cold]
    pub(super) fn report(ledger: &Arc<Ledger>) {
        let _ = BEHIND.try_with(|behind| behind.set(Some(ledger.clone())));
    }

    /// If an `Acker` has reported, a future that waits for it to catch up.
    #[inline]
    pub(crate) fn take() -> Option<impl Future<Output = ()>> {
        let ledger = BEHIND.try_with(Cell::take).ok()??;
        Some(async move {
            ledger.wait_until(|ledger| !ledger.account.congested.load(Ordering::Relaxed)).await;
        })
    }
}

use super::{AckError, Message, Outcome, Receipt, calls::Calls, ledger::Account, marks::State};
use futures::future::BoxFuture;
use std::{fmt, mem, ptr};
use tokio::{runtime::Handle, sync::oneshot};

/// Settles many messages with one call per source and action.
///
/// ```
/// use stage_core::{AckError, Message, Outcome, Settlement};
///
/// async fn ack_all(messages: Vec<Message<String>>) -> Result<(), AckError> {
///     let mut settlement = Settlement::new();
///     for message in messages {
///         settlement.add(message, Outcome::Succeeded);
///     }
///     settlement.send().await
/// }
/// ```
#[derive(Default)]
#[must_use = "its messages are requeued unless it is sent"]
pub struct Settlement {
    sources: Vec<Calls>,
    watchers: Vec<(oneshot::Sender<Outcome>, Outcome)>,
    tally: Tally,
    /// The size of the last group, as a guess at the next.
    expected: usize,
}

/// The messages of a settlement, counted.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// Those with [`Outcome::Succeeded`].
    pub succeeded: u64,
    /// Those with [`Outcome::Failed`].
    pub failed: u64,
    /// Those with [`Outcome::Released`].
    pub released: u64,
    /// Those whose lease was lost.
    pub lost: u64,
    /// Those on which the acknowledger failed.
    pub ack_failures: u64,
    /// The first error of an acknowledger.
    pub error: Option<AckError>,
}

impl Tally {
    /// All the messages.
    pub fn total(&self) -> u64 {
        self.succeeded + self.failed + self.released
    }
}

impl Settlement {
    /// A settlement of no messages.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a message, and gives its data back.
    pub fn add<T>(&mut self, message: Message<T>, outcome: Outcome) -> T {
        let (data, mut receipt) = message.into_parts();
        self.add_receipt(&mut receipt, outcome);
        data
    }

    /// Tells the sources. All calls are made even if one fails; the first error is returned.
    ///
    /// If this is cancelled after its first poll, the calls finish in the background.
    pub async fn send(mut self) -> Result<(), AckError> {
        let mut sending = FinishOnDrop(Some(Box::pin(async move { self.deliver().await.error })));
        let error = match &mut sending.0 {
            Some(calls) => calls.await,
            None => None,
        };
        sending.0 = None;
        error.map_or(Ok(()), Err)
    }

    #[doc(hidden)]
    #[inline]
    pub fn add_receipt(&mut self, receipt: &mut Receipt, outcome: Outcome) {
        *match outcome {
            Outcome::Succeeded => &mut self.tally.succeeded,
            Outcome::Failed(_) => &mut self.tally.failed,
            Outcome::Released => &mut self.tally.released,
        } += 1;
        match receipt.marks.state() {
            State::Open => {
                let (call, ticket) = (receipt.call(&outcome), receipt.ticket);
                self.tally.lost += u64::from(receipt.is_lost());
                if let Some(calls) = self.calls_for(receipt) {
                    calls.add(call, ticket);
                }
                receipt.marks.set_state(State::Settled);
            }
            // With no ticket to send, this only waits its turn behind the early call.
            State::Sent => drop(self.calls_for(receipt)),
            State::AckFailed => self.tally.ack_failures += 1,
            State::Settled | State::WentBack => {}
        }
        if let Some(extra) = &mut *receipt.extra {
            self.watchers.extend(extra.watchers.drain(..).map(|to| (to, outcome.clone())));
        }
    }

    /// Like `add_receipt` with a success for each, and quick for a run of plain acks to one source.
    #[doc(hidden)]
    #[inline]
    pub fn add_successes<M>(
        &mut self,
        mut all: &mut [M],
        receipt: impl Fn(&mut M) -> &mut Receipt,
    ) {
        while let Some((first, rest)) = all.split_first_mut() {
            let first = receipt(first);
            let acks = first.is_plain() && first.account.is_some_and(Account::acks_successes);
            self.add_receipt(first, Outcome::Succeeded);
            all = rest;
            let Some(calls) = acks.then(|| self.calls_for(first)).flatten() else { continue };
            let account = first.account.map(ptr::from_ref);
            let like =
                |it: &&mut Receipt| it.is_plain() && it.account.map(ptr::from_ref) == account;
            let count = all.iter_mut().map(&receipt).take_while(like).count();
            let run;
            (run, all) = all.split_at_mut(count);
            calls.acks.extend(run.iter_mut().map(&receipt).map(|it| {
                it.marks.set_state(State::Settled);
                it.ticket
            }));
            calls.count += count;
            self.tally.succeeded += count as u64;
        }
    }

    #[inline]
    fn calls_for(&mut self, receipt: &Receipt) -> Option<&mut Calls> {
        let account = receipt.account?;
        match self.sources.iter().rposition(|calls| ptr::eq(calls.ledger.account, account)) {
            Some(index) => self.sources.get_mut(index),
            None => Some(self.sources.push_mut(Calls::new(account.ledger()?, self.expected))),
        }
    }

    #[doc(hidden)]
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Whether the next settlement need not wait for this one.
    #[doc(hidden)]
    #[inline]
    pub fn may_overlap(&self) -> bool {
        !self.sources.is_empty() && self.sources.iter().all(|calls| calls.ledger.overlaps)
    }

    /// Like `send`, but leaves the settlement ready for reuse, and stops short if cancelled.
    #[doc(hidden)]
    pub async fn deliver(&mut self) -> Tally {
        while let Some(calls) = self.sources.pop() {
            if let Some((count, error)) = calls.make().await {
                self.tally.ack_failures += count;
                self.tally.error.get_or_insert(error);
            }
        }
        for (watcher, outcome) in self.watchers.drain(..) {
            let _ = watcher.send(outcome);
        }
        self.expected = self.tally.succeeded as usize;
        mem::take(&mut self.tally)
    }
}

impl Drop for Settlement {
    fn drop(&mut self) {
        self.sources.drain(..).for_each(Calls::abandon);
    }
}

impl fmt::Debug for Settlement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settlement").field("messages", &self.tally.total()).finish()
    }
}

/// The acknowledger owns the tokens by now, so cancelling its call would lose them.
struct FinishOnDrop(Option<BoxFuture<'static, Option<AckError>>>);

impl Drop for FinishOnDrop {
    fn drop(&mut self) {
        if let Some(calls) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(calls);
        }
    }
}

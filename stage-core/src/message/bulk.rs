use super::{
    AckError, Action, Outcome, PartEnd, Receipt, action::Call, calls::Calls, ledger::Ledger,
    marks::State, outcome::Watcher, part::Link,
};
use std::{fmt, mem, sync::Arc};
use tokio::{runtime::Handle, sync::oneshot};

/// A [`Settlement`](crate::Settlement) that is used again and again, and counts what it settles.
///
/// It borrows receipts, so their messages need not be moved. If it is dropped, what it has not
/// delivered is requeued.
#[derive(Default)]
pub struct BulkSettlement {
    sources: Vec<Calls>,
    watchers: Vec<(Watcher, Outcome)>,
    /// Parts that their wholes have not heard of, and wholes that someone else tells the source of.
    parts: Vec<(Link, PartEnd)>,
    wholes: Vec<oneshot::Receiver<Option<AckError>>>,
    tally: Tally,
    /// The size of the last group, as a guess at the next.
    expected: usize,
}

/// The messages of a [`BulkSettlement`], counted.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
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

impl BulkSettlement {
    /// Adds a message. One that is settled already is only counted.
    #[inline]
    pub fn add(&mut self, receipt: &mut Receipt, outcome: Outcome) {
        *match outcome {
            Outcome::Succeeded => &mut self.tally.succeeded,
            Outcome::Failed(ref failure) if !failure.is_snooze() => &mut self.tally.failed,
            Outcome::Failed(_) | Outcome::Released => &mut self.tally.released,
        } += 1;
        match receipt.marks.state() {
            State::Open => {
                let call = receipt.call(&outcome);
                self.tally.lost += u64::from(receipt.is_lost());
                if let Some(ledger) = receipt.take_ticket() {
                    let calls = self.calls_for(ledger);
                    calls.add(call, receipt.ticket);
                    if call == Call::Reject {
                        calls.add_reason(outcome.failure());
                    }
                }
                if let Some(link) = receipt.extra.as_mut().and_then(|extra| extra.link.take()) {
                    self.parts.push((link, receipt.part_end(outcome.clone())));
                }
                receipt.marks.set_state(State::Settled);
            }
            // With no ticket to send, this only waits its turn behind the early call.
            State::Sent => drop(receipt.extra().early_call.take().map(|to| self.calls_for(to))),
            State::AckFailed => self.tally.ack_failures += 1,
            State::Settled | State::WentBack => {}
        }
        if let Some(extra) = &mut *receipt.extra {
            self.watchers.extend(extra.watchers.drain(..).map(|to| (to, outcome.clone())));
        }
    }

    /// Adds the `receipt` of each of these as a success. It is quickest for plain acks to one source.
    #[inline]
    pub fn add_successes<M>(
        &mut self,
        mut all: &mut [M],
        receipt: impl Fn(&mut M) -> &mut Receipt,
    ) {
        while let Some(first) = all.first_mut().map(&receipt) {
            let acking = first
                .ledger
                .as_ref()
                .filter(|it| it.on_success.get() == Action::Ack)
                .map(|it| (Arc::as_ptr(it), Arc::clone(&**it)));
            let is_plain_ack = |it: &&mut Receipt| {
                let ledgers = it.ledger.as_ref().zip(acking.as_ref());
                ledgers.is_some_and(|(own, acking)| Arc::as_ptr(own) == acking.0)
                    && it
                        .extra
                        .as_ref()
                        .is_none_or(|it| it.on_success.is_none() && it.watchers.is_empty())
                    && !it.is_lost()
            };
            let count = all.iter_mut().map(&receipt).take_while(is_plain_ack).count();
            let these;
            (these, all) = all.split_at_mut(count.max(1));
            let Some((_, ledger)) = acking.filter(|_| count > 0) else {
                self.add(receipt(&mut these[0]), Outcome::Succeeded);
                continue;
            };
            self.tally.succeeded += count as u64;
            ledger.owe(count);
            let calls = self.calls_for(ledger);
            calls.count += count;
            calls.acks.extend(these.iter_mut().map(&receipt).map(|it| {
                it.marks.set_state(State::Settled);
                it.ledger = None;
                it.ticket
            }));
        }
    }

    #[inline]
    fn calls_for(&mut self, ledger: Arc<Ledger>) -> &mut Calls {
        match self.sources.iter().rposition(|calls| Arc::ptr_eq(&calls.ledger, &ledger)) {
            Some(index) => &mut self.sources[index],
            None => self.sources.push_mut(Calls::new(ledger, self.expected)),
        }
    }

    /// Has the delivery also wait until someone else has told the source of `whole`.
    pub fn wait_for(&mut self, whole: &mut Receipt) {
        let (sender, receiver) = oneshot::channel();
        whole.extra().watchers.push(Watcher::Error(sender));
        self.wholes.push(receiver);
    }

    /// Counts a part whose whole could not take note of it.
    pub fn refuse(&mut self, error: AckError) {
        self.tally.ack_failures += 1;
        self.tally.error.get_or_insert(error);
    }

    /// Tells the wholes of their parts. The wholes that this adds are not counted again.
    fn end_parts(&mut self) {
        let Tally { succeeded, failed, released, lost, .. } = self.tally;
        while !self.parts.is_empty() {
            mem::take(&mut self.parts).into_iter().for_each(|(link, end)| link.end(end, self));
        }
        self.tally = Tally { succeeded, failed, released, lost, ..mem::take(&mut self.tally) };
    }

    /// What was added since the last delivery.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Whether the acknowledgers of those messages all take calls that overlap.
    #[inline]
    pub fn may_overlap(&self) -> bool {
        !(self.sources.is_empty() && self.parts.is_empty())
            && self.sources.iter().all(|calls| calls.ledger.overlaps)
    }

    /// Tells the sources, and leaves this empty. Cancelling it cancels the call under way.
    pub async fn deliver(&mut self) -> Tally {
        if !self.parts.is_empty() {
            self.end_parts();
        }
        while let Some(calls) = self.sources.pop() {
            if let Some((count, error)) = calls.make().await {
                self.tally.ack_failures += count;
                self.tally.error.get_or_insert(error);
            }
        }
        while let Some(whole) = self.wholes.pop() {
            if let Ok(Some(error)) = whole.await {
                self.refuse(error);
            }
        }
        for (watcher, outcome) in self.watchers.drain(..) {
            watcher.tell(outcome, self.tally.error.as_ref());
        }
        self.expected = self.tally.succeeded as usize;
        mem::take(&mut self.tally)
    }

    /// Has the sources told in the background.
    pub(super) fn deliver_later(mut self) {
        self.end_parts();
        if !self.watchers.is_empty()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move { self.deliver().await });
        } else {
            self.sources.drain(..).for_each(Calls::make_later);
            self.watchers.drain(..).for_each(|(watcher, outcome)| watcher.tell(outcome, None));
        }
    }
}

impl Drop for BulkSettlement {
    fn drop(&mut self) {
        self.sources.drain(..).for_each(Calls::abandon);
    }
}

impl fmt::Debug for BulkSettlement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BulkSettlement").field("messages", &self.tally.total()).finish()
    }
}

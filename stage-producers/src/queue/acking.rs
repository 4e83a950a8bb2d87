//! The producer whose items return to the queue unless they are acknowledged.

use super::{Ends, store::Entry};
use crate::policy_methods::policy_methods;
use stage_core::{
    AckError, Acker, Acknowledger, Action, Emitter, Failure, FailurePolicy, FetchMark, Flow,
    Message, Producer, StageContext, async_trait, contain::discard_each,
};
use std::{fmt, future::poll_fn, pin::pin, sync::Arc, time::Duration};

/// The producer that [`BlockingQueue::acking_producer`](crate::BlockingQueue::acking_producer)
/// makes.
///
/// It has no dead-letter place: a reject discards the item. A message's origin is `queue@7` for the
/// item that was pushed after seven others.
pub struct AckingProducer<T: Send + 'static>(Acker<Lender<T>>);

struct Lender<T>(Arc<Ends<T>>);

impl<T: Clone + Send + 'static> AckingProducer<T> {
    pub(super) fn new(queue: Ends<T>) -> Self {
        let policy = FailurePolicy::new().has_dead_letters(false);
        Self(Acker::new(Lender(Arc::new(queue))).with_failure_policy(policy).keep_originals::<T>())
    }
}

impl<T: Send + 'static> AckingProducer<T> {
    /// What happens to a message that succeeded. By default it is acked.
    pub fn on_success(self, action: Action) -> Self {
        Self(self.0.on_success(action))
    }

    policy_methods!();

    fn change_policy(self, change: impl FnOnce(FailurePolicy) -> FailurePolicy) -> Self {
        let policy = change(self.0.failure_policy());
        Self(self.0.with_failure_policy(policy))
    }
}

impl<T: Clone + Send + 'static> Producer for AckingProducer<T> {
    type Event = Message<T>;

    async fn init(&mut self, _: &StageContext) -> Result<(), Failure> {
        self.0.failure_policy().check().map_err(Failure::permanent)
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Message<T>>,
    ) -> Result<Flow, Failure> {
        let (queue, context) = (&self.0.acknowledger().0, out.context().clone());
        let report = || context.set_exhausted(queue.shared.update(|store| store.is_exhausted()));
        let mut entries = Vec::new();
        let flow = {
            let marked = |entry| (entry, FetchMark::now());
            let mut fetch = pin!(queue.shared.fetch(demand, true, out, &mut entries, marked));
            // A close wakes the fetch, which then goes on waiting for the items that are lent.
            poll_fn(|cx| {
                let fetched = fetch.as_mut().poll(cx);
                if fetched.is_pending() {
                    report();
                }
                fetched
            })
            .await
        };
        // Until its message has it, the loan returns an item by itself, should a `clone` panic.
        let lend = |(entry, mark)| (Loan { entry: Some(entry), queue: queue.clone() }, mark);
        let loans: Vec<_> = entries.into_iter().map(lend).collect();
        for (loan, mark) in loans {
            if let Some((label, item)) = loan.entry.clone() {
                let message = self.0.message(item, loan).with_fetch_mark(mark);
                out.push(message.with_deliveries(label.requeues.saturating_add(1)));
            }
        }
        out.flush();
        report();
        Ok(flow)
    }

    fn failure_policy(&self) -> FailurePolicy {
        self.0.failure_policy()
    }
}

/// An item that is out with a message. Dropping it returns the item to the queue.
struct Loan<T> {
    /// `None` once the item is done with.
    entry: Option<Entry<T>>,
    queue: Arc<Ends<T>>,
}

impl<T> Drop for Loan<T> {
    fn drop(&mut self) {
        self.queue.shared.update(|store| {
            store.lent -= 1;
            if let Some(entry) = self.entry.take() {
                store.restore(entry);
            }
        });
    }
}

#[async_trait]
impl<T: Send + 'static> Acknowledger for Lender<T> {
    type Token = Loan<T>;

    async fn ack(&self, mut loans: Vec<Loan<T>>) -> Result<(), AckError> {
        discard_each(loans.iter_mut().map(|loan| loan.entry.take()));
        Ok(())
    }

    async fn reject(&self, loans: Vec<Loan<T>>) -> Result<(), AckError> {
        self.ack(loans).await
    }

    async fn requeue(&self, mut loans: Vec<Loan<T>>, delay: Duration) -> Result<(), AckError> {
        for (label, _) in loans.iter_mut().flat_map(|loan| &mut loan.entry) {
            label.requeues = label.requeues.saturating_add(1);
            label.was_delayed = !delay.is_zero();
        }
        if !delay.is_zero() {
            let due = tokio::time::sleep(delay);
            tokio::spawn(async move {
                due.await;
                drop(loans);
            });
        }
        Ok(())
    }

    async fn release(&self, _: Vec<Loan<T>>) -> Result<(), AckError> {
        Ok(())
    }

    fn origin(&self, loan: &Loan<T>) -> Option<String> {
        loan.entry.as_ref().map(|(label, _)| format!("queue@{}", label.place))
    }
}

impl<T: Send + 'static> fmt::Debug for AckingProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AckingProducer").field(&self.0).finish()
    }
}

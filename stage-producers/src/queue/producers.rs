use super::{Ends, Shared, store::Entry};
use crate::MAX_PER_CALL;
use stage_core::{
    AckError, Acker, Acknowledger, Action, Emitter, Failure, FetchMark, Flow, Message, Producer,
    async_trait, contain::discard_each,
};
use std::{fmt, sync::Arc, time::Duration};

impl<T> Shared<T> {
    /// One `handle_demand`: waits for items, and emits up to `demand` of them by way of `buffer`.
    pub(crate) async fn emit(
        &self,
        demand: usize,
        out: &mut Emitter<T>,
        buffer: &mut Vec<T>,
    ) -> Flow {
        let flow = self.fetch(demand, false, out, buffer, |entry| entry.1).await;
        out.extend(buffer.drain(..));
        flow
    }

    /// Waits for items, and gives up to `demand` of them.
    async fn fetch<E, V>(
        &self,
        demand: usize,
        lending: bool,
        out: &mut Emitter<E>,
        into: &mut Vec<V>,
        keep: fn(Entry<T>) -> V,
    ) -> Flow {
        let popped = self.pop(demand.min(MAX_PER_CALL), lending, |entry| into.push(keep(entry)));
        if out.until_interrupted(popped).await == Some(0) { Flow::Done } else { Flow::Continue }
    }
}

/// The producer that [`BlockingQueue::producer`](crate::BlockingQueue::producer) makes.
pub struct QueueProducer<T>(pub(super) Ends<T>);

impl<T: Send + 'static> Producer for QueueProducer<T> {
    type Event = T;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<T>,
    ) -> Result<Flow, Failure> {
        Ok(self.0.shared.emit(demand, out, &mut Vec::new()).await)
    }
}

/// The producer that [`BlockingQueue::acking_producer`](crate::BlockingQueue::acking_producer)
/// makes.
pub struct AckingProducer<T: Send + 'static>(Acker<Lender<T>>);

struct Lender<T>(Arc<Ends<T>>);

impl<T: Send + 'static> AckingProducer<T> {
    pub(super) fn new(queue: Ends<T>) -> Self {
        Self(Acker::new(Lender(Arc::new(queue))))
    }

    /// What happens to a message that succeeded. By default it is acked.
    pub fn on_success(self, action: Action) -> Self {
        Self(self.0.on_success(action))
    }

    /// What happens to a message that failed. By default it is rejected.
    pub fn on_failure(self, action: Action) -> Self {
        Self(self.0.on_failure(action))
    }
}

impl<T: Clone + Send + 'static> Producer for AckingProducer<T> {
    type Event = Message<T>;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Message<T>>,
    ) -> Result<Flow, Failure> {
        let mut entries = Vec::new();
        let queue = &self.0.acknowledger().0;
        let flow =
            queue.shared.fetch(demand, true, out, &mut entries, |it| (it, FetchMark::now())).await;
        // Until its message has it, the loan returns an item by itself, should a `clone` panic.
        let loans =
            entries.into_iter().map(|(entry, mark)| (Loan(Some(entry), queue.clone()), mark));
        for (loan, mark) in Vec::from_iter(loans) {
            if let Some((place, item)) = loan.0.clone() {
                out.push(
                    self.0
                        .message(item, loan)
                        .with_redelivered(place & 1 == 1)
                        .with_fetch_mark(mark),
                );
            }
        }
        Ok(flow)
    }
}

/// An item that is out with a message. Dropping it returns the item to the queue.
struct Loan<T>(Option<Entry<T>>, Arc<Ends<T>>);

impl<T> Drop for Loan<T> {
    fn drop(&mut self) {
        self.1.shared.update(|store| {
            store.lent -= 1;
            self.0.take().into_iter().for_each(|entry| store.restore(entry));
        });
    }
}

#[async_trait]
impl<T: Send + 'static> Acknowledger for Lender<T> {
    type Token = Loan<T>;

    async fn ack(&self, mut loans: Vec<Loan<T>>) -> Result<(), AckError> {
        discard_each(loans.iter_mut().map(|loan| loan.0.take()));
        Ok(())
    }

    async fn reject(&self, loans: Vec<Loan<T>>) -> Result<(), AckError> {
        self.ack(loans).await
    }

    async fn requeue(&self, mut loans: Vec<Loan<T>>, delay: Duration) -> Result<(), AckError> {
        loans.iter_mut().flat_map(|loan| &mut loan.0).for_each(|(place, _)| *place |= 1);
        if !delay.is_zero() {
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                drop(loans);
            });
        }
        Ok(())
    }

    async fn release(&self, _: Vec<Loan<T>>) -> Result<(), AckError> {
        Ok(())
    }
}

impl<T> fmt::Debug for QueueProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueProducer").finish_non_exhaustive()
    }
}

impl<T: Send + 'static> fmt::Debug for AckingProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AckingProducer").field(&self.0).finish()
    }
}

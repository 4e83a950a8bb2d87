use super::{Ends, Shared, store::Entry};
use crate::MAX_PER_CALL;
use stage_core::{Emitter, Failure, Flow, Producer};
use std::fmt;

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
    pub(super) async fn fetch<E, V>(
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

impl<T> fmt::Debug for QueueProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueProducer").finish_non_exhaustive()
    }
}

use crate::MAX_PER_CALL;
use futures::{Stream, StreamExt};
use stage_core::{Emitter, Failure, Flow, Producer, StageContext};
use std::{fmt, pin::Pin};

/// A producer of the items of a stream, which is polled only while there is demand.
pub fn stream<S: Stream>(items: S) -> FromStream<S> {
    FromStream(Box::pin(items))
}

/// The producer that [`stream`] makes.
pub struct FromStream<S>(Pin<Box<S>>);

impl<S: Stream<Item: Send + 'static> + Send + 'static> Producer for FromStream<S> {
    type Event = S::Item;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<S::Item>,
    ) -> Result<Flow, Failure> {
        let mut next = out.until_interrupted(self.0.next()).await;
        let mut left = demand.min(MAX_PER_CALL);
        while let Some(item) = next {
            let Some(item) = item else { return Ok(Flow::Done) };
            out.push(item);
            left -= 1;
            // Only what is at hand is added, as the demand may be gone by the time more comes.
            next =
                if left > 0 { futures::future::poll_immediate(self.0.next()).await } else { None };
        }
        Ok(Flow::Continue)
    }
}

impl<S> fmt::Debug for FromStream<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FromStream").finish_non_exhaustive()
    }
}

use super::{
    Delivery, DurableErrorKind,
    take::{STRANDED, Take, take},
    writer::Writer,
};
use serde::de::DeserializeOwned;
use stage_core::{Acker, Action, Emitter, Failure, Flow, Message, Producer};
use std::{fmt, marker::PhantomData};

/// The producer that [`DurableQueue::producer`](super::DurableQueue::producer) makes.
///
/// It goes on when the disk is full, and fails if the file cannot be written for another reason.
/// Its unsettled items then come again after a restart.
/// Until the file is opened again, any other producer of the queue fails where it would wait.
pub struct DurableProducer<T> {
    acker: Acker<Writer>,
    until_empty: bool,
    items: PhantomData<fn() -> T>,
}

impl<T> DurableProducer<T> {
    pub(super) fn new(writer: Writer) -> Self {
        Self { acker: Acker::new(writer), until_empty: false, items: PhantomData }
    }

    /// Ends as soon as no item is left, without waiting for the queue to be closed.
    pub fn until_empty(self) -> Self {
        Self { until_empty: true, ..self }
    }

    /// What happens to a message that succeeded. By default it is acked, which deletes it.
    pub fn on_success(self, action: Action) -> Self {
        Self { acker: self.acker.on_success(action), ..self }
    }

    /// What happens to a message that failed. By default it is rejected, which sets it aside.
    pub fn on_failure(self, action: Action) -> Self {
        Self { acker: self.acker.on_failure(action), ..self }
    }
}

impl<T: DeserializeOwned + Send + 'static> Producer for DurableProducer<T> {
    type Event = Message<Delivery<T>>;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        loop {
            if self.acker.failures() > 0 {
                return Err(STRANDED.into());
            }
            let wait = match take(&self.acker, demand).await {
                Ok(Take::Some(messages)) => {
                    out.extend(messages);
                    return Ok(Flow::Continue);
                }
                Ok(Take::Empty(_, closed)) if closed || self.until_empty => return Ok(Flow::Done),
                Ok(Take::Empty(wait, _) | Take::None(wait)) => wait,
                Err(error) if error.kind() == DurableErrorKind::Closed => return Ok(Flow::Done),
                Err(error) => return Err(error.into()),
            };
            // After the take, so that a failure which this misses ends the wait.
            if self.acker.acknowledger().level.borrow().stranded {
                return Err(STRANDED.into());
            }
            if out.until_interrupted(wait.for_change()).await.is_none() {
                return Ok(Flow::Continue);
            }
        }
    }
}

impl<T> fmt::Debug for DurableProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DurableProducer").field(&self.acker.acknowledger().path).finish()
    }
}

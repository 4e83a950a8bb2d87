use super::{
    Delivery, DurableErrorKind,
    delivery::Copier,
    take::{STRANDED, Take, take},
    writer::Writer,
};
use crate::policy_methods::policy_methods;
use serde::de::DeserializeOwned;
use stage_core::{
    Acker, Action, Emitter, Failure, FailurePolicy, Flow, Message, Producer, StageContext,
};
use std::fmt;

/// The producer that [`DurableQueue::producer`](super::DurableQueue::producer) makes.
///
/// Its dead-letter place is the items that are [set aside](super::DurableQueue::set_aside). A
/// message's origin is the file's name and the item's id, as in `mail.db@17`.
///
/// It goes on when the disk is full, and fails if the file cannot be written for another reason.
/// Its unsettled items then come again after a restart.
/// Until the file is opened again, any other producer of the queue fails where it would wait.
pub struct DurableProducer<T> {
    acker: Acker<Writer>,
    until_empty: bool,
    copy: Copier<T>,
}

impl<T> DurableProducer<T> {
    pub(super) fn new(writer: Writer, copy: Copier<T>) -> Self {
        Self { acker: Acker::new(writer), until_empty: false, copy }
    }

    /// Ends as soon as no item is left, without waiting for the queue to be closed.
    pub fn until_empty(self) -> Self {
        Self { until_empty: true, ..self }
    }

    /// What happens to a message that succeeded. By default it is acked, which deletes it.
    pub fn on_success(self, action: Action) -> Self {
        Self { acker: self.acker.on_success(action), ..self }
    }

    policy_methods!();

    fn change_policy(self, change: impl FnOnce(FailurePolicy) -> FailurePolicy) -> Self {
        let policy = change(self.acker.failure_policy());
        Self { acker: self.acker.with_failure_policy(policy), ..self }
    }
}

impl<T: DeserializeOwned + Send + 'static> Producer for DurableProducer<T> {
    type Event = Message<Delivery<T>>;

    async fn init(&mut self, _: &StageContext) -> Result<(), Failure> {
        self.acker = self.acker.clone().keep_originals_with(self.copy);
        self.failure_policy().check().map_err(Failure::permanent)
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        loop {
            if self.acker.failures() > 0 {
                return Err(Failure::permanent(STRANDED));
            }
            let (taken, seen) = match take(&self.acker, demand).await {
                Ok(took) => took,
                Err(error) if error.kind() == DurableErrorKind::Closed => return Ok(Flow::Done),
                Err(error) => return Err(Failure::permanent(error)),
            };
            let is_finite = seen.closed || self.until_empty;
            let wait = match taken {
                Take::Some(messages) => {
                    out.context().report_message_size(seen.bytes / messages.len());
                    out.extend(messages);
                    out.flush();
                    None
                }
                Take::Empty(_) if is_finite => return Ok(Flow::Done),
                Take::Empty(wait) | Take::None(wait) => Some(wait),
            };
            out.context().set_exhausted(is_finite && seen.exhausted);
            let Some(wait) = wait else { return Ok(Flow::Continue) };
            // After the take, so that a failure which this misses ends the wait.
            if self.acker.acknowledger().level.borrow().stranded {
                return Err(Failure::permanent(STRANDED));
            }
            if out.until_interrupted(wait.for_change()).await.is_none() {
                return Ok(Flow::Continue);
            }
        }
    }

    fn failure_policy(&self) -> FailurePolicy {
        self.acker.failure_policy()
    }
}

impl<T> fmt::Debug for DurableProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DurableProducer").field(&self.acker.acknowledger().path).finish()
    }
}

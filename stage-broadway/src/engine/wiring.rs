use super::{
    exit::Exit,
    inline::Inline,
    intake::{Budget, Order},
    job::can_go_back,
    meters::{Counter, Meters},
    settle::FailureHandler,
    stop::Stop,
    tasks::Threads,
};
use crate::{Failure, Message, Outcome};
use stage_core::host::Receipt;
use std::{sync::Arc, time::Duration};
use tokio::sync::watch;
use tracing::{Instrument, Span};

/// How many calls of the failure handler a batcher, or the join of parts, has under way at once.
pub(crate) const FAILURE_CALLS: usize = 16;

/// What every step and batcher is connected to. Each task that runs a handler keeps it alive.
pub(crate) struct Wiring<T> {
    pub(super) budget: Arc<Budget>,
    pub(super) order: Arc<Order>,
    pub(super) stop: Arc<Stop>,
    pub(super) exit: Arc<dyn Exit<T>>,
    /// Parts have none. It is their whole that fails.
    pub(super) failure_handler: Option<FailureHandler<T>>,
    pub(super) span: Span,
    pub(super) meters: Meters,
    pub(super) retried: Counter,
    pub(super) threads: Threads,
    pub(super) inline: Inline,
    /// Dropped last, which tells the supervisor that those tasks are gone.
    pub(super) alive: watch::Receiver<()>,
}

impl<T> Wiring<T> {
    /// The same, for parts that leave through `exit`.
    pub(super) fn for_parts(&self, exit: Arc<dyn Exit<()>>) -> Arc<Wiring<()>> {
        Arc::new(Wiring {
            budget: self.budget.clone(),
            order: self.order.clone(),
            stop: self.stop.clone(),
            exit,
            failure_handler: None,
            span: self.span.clone(),
            meters: self.meters.clone(),
            retried: self.retried.clone(),
            threads: self.threads,
            inline: self.inline.clone(),
            alive: self.alive.clone(),
        })
    }

    pub(super) fn carries_parts(&self) -> bool {
        self.failure_handler.is_none()
    }

    pub(super) fn count_retries(&self, count: usize) {
        self.budget.count_retries(count);
        self.retried.increment(count as u64);
    }

    /// Handles a message that has failed for good, in the span of its last try if it has had one.
    ///
    /// If the failure handler fails, this gives the time to [wait](Self::wait_to_requeue).
    pub(super) async fn fail(
        &self,
        message: &mut Message<T>,
        failure: &Failure,
        tried_in: &Span,
    ) -> Option<Duration> {
        let handler = self.failure_handler.as_ref()?;
        let tried_in = (!tried_in.is_none()).then_some(tried_in);
        let span = Receipt::of(message).span().or(tried_in).unwrap_or(&self.span).clone();
        let wait = handler.run(message, failure).instrument(span).await;
        wait.filter(|_| can_go_back(Receipt::of(message)))
    }

    /// The pipeline keeps the message meanwhile, since not every source can delay a requeue, and
    /// none keeps its key in order if it does.
    pub(super) async fn wait_to_requeue(&self, wait: Duration) {
        let _ = tokio::time::timeout(wait, self.stop.requested()).await;
    }

    /// Counts an outcome towards `max_consecutive_failures`. Those of parts do not count.
    pub(super) fn count(&self, outcome: &Outcome) {
        if !self.carries_parts() {
            self.stop.count(outcome);
        }
    }
}

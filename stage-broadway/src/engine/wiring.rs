use super::{
    exit::Exit,
    inline::Inline,
    intake::{Budget, Order},
    meters::{Counter, Meters},
    policy::{Failures, Policy},
    stop::Stop,
    tasks::Threads,
};
use std::sync::Arc;
use tokio::sync::watch;
use tracing::Span;

/// What every step and batcher is connected to. Each task that runs a handler keeps it alive.
pub(crate) struct Wiring<T> {
    pub(super) budget: Arc<Budget>,
    pub(super) order: Arc<Order>,
    pub(super) stop: Arc<Stop>,
    pub(super) exit: Arc<dyn Exit<T>>,
    pub(super) policy: Arc<Policy>,
    pub(super) failures: Arc<dyn Failures<T>>,
    pub(super) carries_parts: bool,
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
    pub(super) fn for_parts(
        &self,
        exit: Arc<dyn Exit<()>>,
        failures: Arc<dyn Failures<()>>,
    ) -> Arc<Wiring<()>> {
        Arc::new(Wiring {
            budget: self.budget.clone(),
            order: self.order.clone(),
            stop: self.stop.clone(),
            exit,
            policy: self.policy.clone(),
            failures,
            carries_parts: true,
            span: self.span.clone(),
            meters: self.meters.clone(),
            retried: self.retried.clone(),
            threads: self.threads,
            inline: self.inline.clone(),
            alive: self.alive.clone(),
        })
    }

    pub(super) fn count_retries(&self, count: usize) {
        self.budget.count_retries(count);
        self.retried.increment(count as u64);
    }
}

use super::{
    link::{Exit, InputState, Scheduler, Stop},
    meters::{Counter, Meters},
    order::Order,
    policy::{Failures, Policy},
    room::{Budget, Congestion, PartRoom, SharedRoom},
};
use std::sync::Arc;
use tokio::sync::watch;
use tracing::Span;

/// What every node is connected to. Each task that runs a handler keeps it alive.
pub(crate) struct Wiring<T> {
    pub(super) budget: Arc<Budget>,
    /// By level. Empty unless messages are split.
    pub(super) part_rooms: Arc<[Arc<PartRoom>]>,
    pub(super) congestion: Arc<Congestion>,
    pub(super) sizing: Arc<dyn Resize>,
    pub(super) input: Arc<InputState>,
    pub(super) order: Arc<Order>,
    pub(super) stop: Arc<Stop>,
    pub(super) exit: Arc<dyn Exit<T>>,
    pub(super) policy: Arc<Policy>,
    pub(super) failures: Arc<dyn Failures<T>>,
    /// The level of the parts that its nodes get, unless they get the messages themselves.
    pub(super) level: Option<usize>,
    pub(super) span: Span,
    pub(super) meters: Meters,
    pub(super) retried: Counter,
    pub(super) scheduler: Scheduler,
    /// Dropped last, which tells the supervisor that those tasks are gone.
    pub(super) alive: watch::Receiver<()>,
}

/// Hears of a concurrency that has changed, which the default budget follows.
pub(crate) trait Resize: Send + Sync {
    fn set_step_concurrency(&self, index: usize, concurrency: usize);
    fn set_batcher_concurrency(&self, index: usize, concurrency: usize);
}

impl<T> Wiring<T> {
    /// The same, for the parts of a level, which leave through `exit`.
    pub(super) fn for_parts(
        &self,
        level: usize,
        exit: Arc<dyn Exit<()>>,
        failures: Arc<dyn Failures<()>>,
    ) -> Arc<Wiring<()>> {
        Arc::new(Wiring {
            budget: self.budget.clone(),
            part_rooms: self.part_rooms.clone(),
            congestion: self.congestion.clone(),
            sizing: self.sizing.clone(),
            input: self.input.clone(),
            order: self.order.clone(),
            stop: self.stop.clone(),
            exit,
            policy: self.policy.clone(),
            failures,
            level: Some(level),
            span: self.span.clone(),
            meters: self.meters.clone(),
            retried: self.retried.clone(),
            scheduler: self.scheduler.clone(),
            alive: self.alive.clone(),
        })
    }

    #[inline]
    pub(super) fn carries_parts(&self) -> bool {
        self.level.is_some()
    }

    /// The budget, and then the room of each level of parts.
    pub(super) fn rooms(&self) -> Vec<Arc<dyn SharedRoom>> {
        let parts = self.part_rooms.iter().map(|room| room.clone() as Arc<dyn SharedRoom>);
        [self.budget.clone() as Arc<dyn SharedRoom>].into_iter().chain(parts).collect()
    }

    pub(super) fn count_retries(&self, count: usize) {
        self.budget.count_retries(count);
        self.retried.increment(count as u64);
    }
}

use super::{
    inline::Inline,
    intake::Budget,
    meters::{Counter, Meters},
    settle::{FailureHandler, Settle},
    tasks::Threads,
};
use std::sync::Arc;
use tokio::sync::watch;
use tracing::Span;

/// What every step and batcher is connected to. Each task that runs a handler keeps it alive.
pub(crate) struct Wiring<T> {
    pub(super) budget: Arc<Budget>,
    pub(super) settle: Arc<Settle<T>>,
    pub(super) failure_handler: FailureHandler<T>,
    pub(super) span: Span,
    pub(super) meters: Meters,
    pub(super) retried: Counter,
    pub(super) threads: Threads,
    pub(super) inline: Inline,
    /// Dropped last, which tells the supervisor that those tasks are gone.
    pub(super) _alive: watch::Receiver<()>,
}

impl<T> Wiring<T> {
    pub(super) fn count_retries(&self, count: usize) {
        self.budget.count_retries(count);
        self.retried.increment(count as u64);
    }
}

use crate::{
    BatcherStats, ConcurrencyBounds, Trigger,
    engine::{inbox::Inbox, policy::Site},
};
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

/// What the handle and the supervisor can do with a batcher, whatever its types.
pub(crate) trait BatcherControl: Send + Sync {
    /// From now on, open batches wait for no more input.
    fn flush_always(&self);
    fn stats(&self) -> BatcherStats;
}

/// What a batcher's task shares with those.
pub(super) struct Shared<T, U> {
    pub(super) site: Arc<Site>,
    pub(super) is_tee: bool,
    pub(super) adaptive: Option<(usize, usize)>,
    pub(super) inbox: Arc<Inbox<T, U>>,
    pub(super) flushes_always: AtomicBool,
    pub(super) counts: Mutex<Counts>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    /// The messages in open batches, and in closed ones.
    pub(super) open: usize,
    pub(super) closed: usize,
    pub(super) awaiting_retry: usize,
    pub(super) awaiting_key: usize,
    pub(super) busy: usize,
    pub(super) concurrency: usize,
    pub(super) circuit_open: bool,
    /// Batches by [`Trigger`], and the items in them.
    pub(super) batches: [u64; Trigger::ALL.len()],
    pub(super) items: u64,
}

impl<T: Send, U: Send> BatcherControl for Shared<T, U> {
    fn flush_always(&self) {
        self.flushes_always.store(true, Relaxed);
        self.inbox.wake();
    }

    fn stats(&self) -> BatcherStats {
        let counts = *self.counts.lock();
        let batches: u64 = counts.batches.iter().sum();
        BatcherStats {
            name: self.site.name().to_string(),
            last_error: self.site.last_error(),
            tee: self.is_tee,
            in_flight: self.inbox.len() + counts.open + counts.closed,
            open: counts.open,
            awaiting_retry: counts.awaiting_retry,
            awaiting_key: counts.awaiting_key,
            busy: counts.busy,
            concurrency: counts.concurrency,
            adaptive_concurrency: self.adaptive.map(ConcurrencyBounds::new),
            circuit_open: counts.circuit_open,
            batches,
            items: counts.items,
            mean_size: counts.items as f64 / batches.max(1) as f64,
            triggers: Trigger::ALL.into_iter().zip(counts.batches).collect(),
        }
    }
}

use crate::{
    BatcherStats, ConcurrencyBounds, Trigger,
    config::BatcherConfig,
    engine::{
        link::Inbox,
        node::{Node, Signal, Snapshot},
        policy::Site,
    },
};
use parking_lot::Mutex;
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};
use tokio::time::Instant;

/// Health notes for this long that a batcher has had too many keys.
const NOTE_TIME: Duration = Duration::from_secs(300);

/// What a batcher's task shares with the handles.
pub(super) struct BatcherControl<T, U> {
    index: usize,
    site: Arc<Site>,
    is_tee: bool,
    config: BatcherConfig,
    inbox: Arc<Inbox<T, U>>,
    must_flush: AtomicBool,
    flushes_always: AtomicBool,
    counts: Mutex<BatcherCounts>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct BatcherCounts {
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
    /// When a batch last grew or closed with none ahead of it. Waiting for that is no stall.
    pub(super) last_progress: Option<Instant>,
    /// When it last closed batches early with more of them open than `open_batches`, and how many.
    pub(super) too_many_keys: Option<(Instant, usize)>,
}

/// What to do about so many `open` batches.
pub(super) fn too_many_keys(config: &BatcherConfig, open: usize) -> String {
    let BatcherConfig { name, open_batches, .. } = config;
    format!(
        "batcher `{name}` closes batches early, as {open} keys do not fit the budget; raise its \
         `open_batches` from {open_batches}, and `max_in_flight` if that is set"
    )
}

impl<T, U> BatcherControl<T, U> {
    pub(super) fn new(
        index: usize,
        is_tee: bool,
        config: BatcherConfig,
        site: Arc<Site>,
        inbox: Arc<Inbox<T, U>>,
    ) -> Self {
        let concurrency = config.regulation.bounds(config.concurrency).0;
        let counts = Mutex::new(BatcherCounts { concurrency, ..BatcherCounts::default() });
        Self {
            index,
            site,
            is_tee,
            config,
            inbox,
            must_flush: false.into(),
            flushes_always: false.into(),
            counts,
        }
    }

    #[inline]
    pub(super) fn publish(&self, counts: BatcherCounts) {
        *self.counts.lock() = counts;
    }

    /// Whether to flush what has arrived by now. Asking uses up a single request.
    #[inline]
    pub(super) fn take_flush(&self) -> bool {
        self.must_flush.load(SeqCst) && self.must_flush.swap(false, SeqCst)
            || self.flushes_always.load(SeqCst)
    }
}

impl<T: Send, U: Send> Node for BatcherControl<T, U> {
    fn report(&self, snapshot: &mut Snapshot) {
        let counts = *self.counts.lock();
        let batches: u64 = counts.batches.iter().sum();
        let stats = BatcherStats {
            name: self.site.name().to_string(),
            last_error: self.site.last_error(),
            tee: self.is_tee,
            in_flight: self.inbox.len() + counts.open + counts.closed,
            open: counts.open,
            awaiting_retry: counts.awaiting_retry,
            awaiting_key: counts.awaiting_key,
            busy: counts.busy,
            concurrency: counts.concurrency,
            adaptive_concurrency: self.config.regulation.adaptive.map(ConcurrencyBounds::new),
            circuit_open: counts.circuit_open,
            batches,
            items: counts.items,
            mean_size: counts.items as f64 / batches.max(1) as f64,
            triggers: Trigger::ALL.into_iter().zip(counts.batches).collect(),
        };
        snapshot.batchers.insert(self.index, stats);
        snapshot.last_progress = snapshot.last_progress.max(counts.last_progress);
        if let Some((_, open)) = counts.too_many_keys.filter(|(at, _)| at.elapsed() < NOTE_TIME) {
            snapshot.notes.push(too_many_keys(&self.config, open));
        }
    }

    fn signal(&self, signal: Signal<'_>) {
        match signal {
            Signal::Flush => self.must_flush.store(true, SeqCst),
            Signal::FlushAlways => self.flushes_always.store(true, SeqCst),
            _ => return,
        }
        self.inbox.wake();
    }
}

use super::{level::SharedRoom, quota::Quota};
use std::sync::{
    Arc, OnceLock, Weak,
    atomic::{
        AtomicBool, AtomicIsize, AtomicUsize,
        Ordering::{Relaxed, SeqCst},
    },
};

/// Where work piles up. Each node publishes its own part, and the owners of rooms read the sums.
///
/// Changes can arrive out of order, so a signed count may be below 0 for a moment.
pub(crate) struct Congestion {
    /// Those of the steps come first, then those of the flattens, and last the stream's.
    quotas: Vec<Arc<Quota>>,
    /// Messages and parts that wait for a retry or their key, in nodes that have no quota.
    parked: AtomicIsize,
    /// How many parked messages have places of their own.
    parked_limit: AtomicUsize,
    /// Batchers whose closed batches wait.
    backlogs: AtomicIsize,
    /// Messages that wait for an acknowledger.
    settling: AtomicIsize,
    /// Messages have come from several places, or may.
    is_shared: AtomicBool,
    /// How many sources have work.
    sources: AtomicUsize,
    /// The intake fetches only as many as could start, so it must hear when some have.
    is_paced: AtomicBool,
    rooms: OnceLock<Vec<Weak<dyn SharedRoom>>>,
}

impl Congestion {
    pub(crate) fn new(quotas: usize, sources: usize) -> Self {
        Self {
            quotas: (0..quotas).map(|_| Arc::default()).collect(),
            parked: 0.into(),
            parked_limit: 0.into(),
            backlogs: 0.into(),
            settling: 0.into(),
            is_shared: (sources > 1).into(),
            sources: 1.into(),
            is_paced: false.into(),
            rooms: OnceLock::new(),
        }
    }

    /// Says which rooms read it.
    pub(crate) fn connect(&self, rooms: &[Arc<dyn SharedRoom>]) {
        self.rooms.get_or_init(|| rooms.iter().map(Arc::downgrade).collect());
    }

    #[cold]
    fn review(&self) {
        self.rooms
            .get()
            .into_iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .for_each(|room| room.review());
    }

    #[inline]
    pub(crate) fn quotas(&self) -> &[Arc<Quota>] {
        &self.quotas
    }

    /// All messages and parts that wait for a retry or their key.
    #[inline]
    pub(crate) fn parked(&self) -> usize {
        let in_quotas: usize = self.quotas.iter().map(|quota| quota.parked()).sum();
        in_quotas + self.parked.load(SeqCst).max(0) as usize
    }

    /// Those of them that have places of their own.
    #[inline]
    pub(super) fn parked_with_places(&self) -> usize {
        match self.parked_limit() {
            0 => 0,
            limit => self.parked().min(limit),
        }
    }

    #[inline]
    pub(crate) fn parked_limit(&self) -> usize {
        self.parked_limit.load(SeqCst)
    }

    pub(crate) fn set_parked_limit(&self, limit: usize) {
        self.parked_limit.store(limit, SeqCst);
    }

    /// For a node that has no quota. It must hold no lock.
    #[inline]
    pub(crate) fn add_parked(&self, more: isize) {
        if more != 0 {
            self.parked.fetch_add(more, SeqCst);
        }
        if more > 0 {
            self.note_more_parked();
        }
    }

    /// More messages are parked, which may make room for others. The caller must hold no lock.
    #[inline]
    pub(crate) fn note_more_parked(&self) {
        if self.parked_limit() > 0 || self.is_paced() {
            self.review();
        }
    }

    /// A batcher's closed batches have begun to wait, or ceased to.
    pub(crate) fn set_backlog(&self, has_one: bool) {
        self.backlogs.fetch_add(if has_one { 1 } else { -1 }, SeqCst);
        if !has_one && self.sources() > 1 {
            self.review();
        }
    }

    #[inline]
    pub(crate) fn add_settling(&self, more: isize) {
        self.settling.fetch_add(more, Relaxed);
    }

    #[inline]
    pub(crate) fn settling(&self) -> usize {
        self.settling.load(Relaxed).max(0) as usize
    }

    /// Whether nothing waits for a retry, a key or a batch handler. Only then does more than its
    /// share make a source faster.
    pub(super) fn is_flowing(&self) -> bool {
        self.backlogs.load(SeqCst) <= 0 && self.parked() == 0
    }

    /// The messages that wait only for a worker or a permit.
    pub(crate) fn ready(&self) -> usize {
        self.quotas.iter().map(|quota| quota.ready()).sum()
    }

    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.is_shared.load(SeqCst)
    }

    #[inline]
    pub(crate) fn set_shared(&self) {
        if !self.is_shared() && !self.is_shared.swap(true, SeqCst) {
            self.review();
        }
    }

    #[inline]
    pub(crate) fn sources(&self) -> usize {
        self.sources.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_sources(&self, count: usize) {
        if self.sources() != count && self.sources.swap(count, Relaxed) > count {
            self.review();
        }
    }

    #[inline]
    pub(crate) fn is_paced(&self) -> bool {
        self.is_paced.load(SeqCst)
    }

    /// True if it was not before. What was read until then may have changed unnoticed.
    #[inline]
    pub(crate) fn set_paced(&self, is_paced: bool) -> bool {
        self.is_paced() != is_paced && !self.is_paced.swap(is_paced, SeqCst)
    }
}

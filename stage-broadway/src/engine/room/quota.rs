use std::{
    sync::{
        OnceLock,
        atomic::{
            AtomicBool, AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
    task::Waker,
};

/// The room of a step, a flatten or the stream. That fills it in, and the node before it reads it.
///
/// It is read for every run, so it takes no lock. It has no count for each source, since messages
/// start in the order of their arrival.
#[derive(Default)]
pub(crate) struct Quota {
    capacity: AtomicUsize,
    held: AtomicUsize,
    /// Of those held, the messages that wait only for a worker or a permit.
    ready: AtomicUsize,
    /// Those that wait for a retry or their key, and so do not keep the node before waiting.
    parked: AtomicUsize,
    /// Those that do so in `prepare`, which are not among the held.
    parked_before: AtomicUsize,
    /// Redeliveries wait for their turn, and take any worker that is idle.
    has_overdue: AtomicBool,
    /// A step's concurrency at this moment.
    workers: AtomicUsize,
    /// The node before waits for room.
    is_wanted: AtomicBool,
    upstream: OnceLock<Waker>,
}

impl Quota {
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity.load(SeqCst)
    }

    pub(crate) fn resize(&self, capacity: usize) {
        self.capacity.store(capacity, SeqCst);
    }

    pub(crate) fn workers(&self) -> usize {
        self.workers.load(SeqCst)
    }

    pub(crate) fn set_workers(&self, workers: usize) {
        self.workers.store(workers, SeqCst);
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.held.load(SeqCst)
    }

    #[inline]
    pub(crate) fn ready(&self) -> usize {
        self.ready.load(Relaxed)
    }

    #[inline]
    pub(crate) fn parked(&self) -> usize {
        self.parked.load(SeqCst) + self.parked_before.load(SeqCst)
    }

    /// Those that are running or ready.
    #[inline]
    pub(crate) fn active(&self) -> usize {
        self.held().saturating_sub(self.parked.load(SeqCst))
    }

    #[inline]
    pub(crate) fn free(&self) -> usize {
        self.capacity().saturating_sub(self.active())
    }

    /// True if that is more than before.
    #[inline]
    pub(crate) fn set_parked(&self, parked: usize) -> bool {
        self.parked.load(Relaxed) != parked && self.parked.swap(parked, SeqCst) < parked
    }

    /// The same for `prepare`.
    pub(crate) fn set_parked_before(&self, parked: usize) -> bool {
        self.parked_before.swap(parked, SeqCst) < parked
    }

    /// For a step, under its lock. True if fewer are ready than before.
    #[inline]
    pub(crate) fn set_load(&self, held: usize, ready: usize) -> bool {
        let has_fewer = ready < self.ready();
        self.ready.store(ready, Relaxed);
        if self.held.load(Relaxed) != held {
            self.held.store(held, SeqCst);
        }
        has_fewer
    }

    pub(crate) fn has_overdue(&self) -> bool {
        self.has_overdue.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_overdue(&self, has_overdue: bool) {
        self.has_overdue.store(has_overdue, Relaxed);
    }

    /// For a flatten or the stream, which keep no count of their own.
    #[inline]
    pub(crate) fn add(&self, count: usize) {
        self.held.fetch_add(count, SeqCst);
    }

    #[inline]
    pub(crate) fn remove(&self, count: usize) {
        self.held.fetch_sub(count, SeqCst);
    }

    /// Tells the node before of room, if it has asked for that.
    #[inline]
    pub(crate) fn offer(&self) {
        if self.is_wanted.load(SeqCst)
            && self.is_wanted.swap(false, SeqCst)
            && let Some(upstream) = self.upstream.get()
        {
            upstream.wake_by_ref();
        }
    }

    /// Says who hears of room. That never changes.
    pub(crate) fn set_upstream(&self, waker: &Waker) {
        self.upstream.get_or_init(|| waker.clone());
    }

    /// Asks for the next offer. Read the room again after this, as one may just have been made.
    pub(crate) fn want_room(&self) {
        self.is_wanted.store(true, SeqCst);
    }
}

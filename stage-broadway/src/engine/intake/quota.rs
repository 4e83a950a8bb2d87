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

/// How much a step, a flatten or the stream may hold. It fills this, and what feeds it reads it.
#[derive(Default)]
pub(crate) struct Quota {
    limit: AtomicUsize,
    held: AtomicUsize,
    /// Of those held, the messages that wait only for a worker or a permit.
    ready: AtomicUsize,
    /// The intake fetches only as many as could start at once, so it must hear when some have.
    is_paced: AtomicBool,
    /// Those that wait for a retry or their key, and so do not keep what feeds it waiting.
    waiting: AtomicUsize,
    /// Those that do so in `prepare`, which are not among the held.
    waiting_before: AtomicUsize,
    /// The step before waits for room.
    wanted: AtomicBool,
    upstream: OnceLock<Waker>,
}

impl Quota {
    #[inline]
    pub(crate) fn limit(&self) -> usize {
        self.limit.load(SeqCst)
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.held.load(SeqCst)
    }

    #[inline]
    pub(super) fn ready(&self) -> usize {
        self.ready.load(Relaxed)
    }

    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.waiting.load(SeqCst) + self.waiting_before.load(SeqCst)
    }

    /// Those that are running or ready.
    #[inline]
    pub(crate) fn active(&self) -> usize {
        self.held().saturating_sub(self.waiting.load(SeqCst))
    }

    /// True if that is more than before.
    #[inline]
    pub(crate) fn set_waiting(&self, waiting: usize) -> bool {
        self.waiting.load(Relaxed) != waiting && self.waiting.swap(waiting, SeqCst) < waiting
    }

    pub(crate) fn set_waiting_before(&self, waiting: usize) -> bool {
        self.waiting_before.swap(waiting, SeqCst) < waiting
    }

    pub(super) fn set_limit(&self, limit: usize) {
        self.limit.store(limit, SeqCst);
    }

    pub(super) fn set_paced(&self, is_paced: bool) {
        self.is_paced.store(is_paced, SeqCst);
    }

    /// For the step, under its lock. True if the intake may now fetch more.
    #[inline]
    pub(crate) fn set_load(&self, held: usize, ready: usize) -> bool {
        let may_fetch = self.is_paced.load(Relaxed) && ready < self.ready.load(Relaxed);
        self.ready.store(ready, Relaxed);
        if self.held.load(Relaxed) != held {
            self.held.store(held, SeqCst);
        }
        may_fetch
    }

    #[inline]
    pub(crate) fn room(&self) -> usize {
        self.limit().saturating_sub(self.active())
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

    /// Wakes the task that feeds this, if it has asked for that.
    #[inline]
    pub(crate) fn offer(&self) {
        if self.wanted.load(SeqCst) && self.wanted.swap(false, SeqCst) {
            self.upstream.get().into_iter().for_each(Waker::wake_by_ref);
        }
    }

    /// Says who hears of room. That never changes.
    pub(crate) fn set_upstream(&self, waker: &Waker) {
        self.upstream.get_or_init(|| waker.clone());
    }

    /// Asks for the next offer. Read the room again after this, as one may just have been made.
    pub(crate) fn want_room(&self) {
        self.wanted.store(true, SeqCst);
    }
}

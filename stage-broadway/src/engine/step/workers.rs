use crate::engine::link::Wakers;
use std::task::Waker;

/// A step's workers. Each is busy, scheduled or idle.
#[derive(Default)]
pub(super) struct Workers {
    concurrency: usize,
    /// Those that hold a message.
    busy: usize,
    /// Those that will look for one without being woken again.
    scheduled: usize,
    /// The latest to have worked is woken first.
    idle: Vec<(usize, Waker)>,
    /// By id, whether a worker is among the idle.
    is_idle: Vec<bool>,
    /// The workers from this id on have yet to be spawned.
    spawned: usize,
}

impl Workers {
    pub(super) fn concurrency(&self) -> usize {
        self.concurrency
    }

    pub(super) fn set_concurrency(&mut self, concurrency: usize) {
        self.concurrency = concurrency;
    }

    #[inline]
    pub(super) fn busy(&self) -> usize {
        self.busy
    }

    /// How many more may become busy.
    #[inline]
    pub(super) fn free(&self) -> usize {
        self.concurrency.saturating_sub(self.busy)
    }

    #[inline]
    pub(super) fn scheduled(&self) -> usize {
        self.scheduled
    }

    #[inline]
    pub(super) fn is_idle(&self, id: usize) -> bool {
        self.is_idle[id]
    }

    /// Sees to it that `wanted` are scheduled.
    #[inline]
    pub(super) fn schedule(&mut self, wanted: usize, wakers: &mut Wakers) {
        while self.scheduled < wanted {
            self.scheduled += 1;
            match self.idle.pop() {
                Some((id, waker)) => {
                    self.is_idle[id] = false;
                    wakers.add(Some(waker));
                }
                None => self.is_idle.push(false),
            }
        }
    }

    #[inline]
    pub(super) fn has_unspawned(&self) -> bool {
        self.spawned < self.is_idle.len()
    }

    /// The ids of workers that count as scheduled, and that the caller must spawn.
    pub(super) fn take_unspawned(&mut self) -> std::ops::Range<usize> {
        std::mem::replace(&mut self.spawned, self.is_idle.len())..self.is_idle.len()
    }

    /// A scheduled worker has found a message.
    #[inline]
    pub(super) fn start(&mut self) {
        self.scheduled -= 1;
        self.busy += 1;
    }

    /// A busy worker is done, and scheduled again.
    #[inline]
    pub(super) fn finish(&mut self) {
        self.busy -= 1;
        self.scheduled += 1;
    }

    /// A busy worker only waits, so another may work in its place until it is busy again.
    pub(super) fn set_resting(&mut self, resting: bool) {
        self.busy = if resting { self.busy - 1 } else { self.busy + 1 };
    }

    /// A scheduled worker is stuck elsewhere, so nobody counts on it until it is `back`.
    pub(super) fn away(&mut self) {
        self.scheduled -= 1;
    }

    pub(super) fn back(&mut self) {
        self.scheduled += 1;
    }

    /// A scheduled worker is not needed.
    #[inline]
    pub(super) fn park(&mut self, id: usize, waker: &Waker) {
        self.scheduled -= 1;
        self.is_idle[id] = true;
        self.idle.push((id, waker.clone()));
    }
}

use super::scheduler::Wakers;
use futures::task::AtomicWaker;
use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    task::Context,
};

/// Whether open batches can expect more input, while that has not been closed.
#[derive(Default)]
pub(crate) struct InputState {
    /// Every source would end if its messages were settled.
    is_exhausted: AtomicBool,
    /// A stop or a test does not wait for more.
    is_hurried: AtomicBool,
    /// Something waits for an item that may be in an open batch.
    must_flush: AtomicBool,
    task: AtomicWaker,
}

impl InputState {
    #[inline]
    pub(crate) fn set_exhausted(&self, is_exhausted: bool) {
        self.set(&self.is_exhausted, is_exhausted);
    }

    pub(crate) fn set_hurried(&self, is_hurried: bool) {
        self.set(&self.is_hurried, is_hurried);
    }

    pub(crate) fn request_flush(&self) {
        self.set(&self.must_flush, true);
    }

    pub(crate) fn take_flush_request(&self) -> bool {
        self.must_flush.swap(false, SeqCst)
    }

    #[inline]
    fn set(&self, flag: &AtomicBool, value: bool) {
        if flag.load(SeqCst) != value && flag.swap(value, SeqCst) != value {
            Wakers::wake_one(self.task.take());
        }
    }

    pub(crate) fn is_exhausted(&self) -> bool {
        self.is_exhausted.load(SeqCst)
    }

    /// Whether no more is expected. The task is woken at the next change.
    pub(crate) fn poll_is_over(&self, cx: &Context<'_>) -> bool {
        self.task.register(cx.waker());
        self.is_exhausted() || self.is_hurried.load(SeqCst)
    }
}

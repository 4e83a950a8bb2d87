use super::inline::wake_any;
use parking_lot::Mutex;
use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    task::{Context, Waker},
};

/// Tells the steps and batchers to look again at the messages that wait in them, since some may
/// have been withdrawn, or may no longer be suspended.
#[derive(Default)]
pub(super) struct Changes {
    count: AtomicU64,
    tasks: Mutex<Vec<Waker>>,
}

/// The changes that a task has seen.
#[derive(Default)]
pub(super) struct Seen(Option<u64>);

impl Changes {
    pub(super) fn announce(&self) {
        self.count.fetch_add(1, SeqCst);
        let tasks = self.tasks.lock().clone();
        tasks.into_iter().map(Some).for_each(wake_any);
    }

    /// Whether there has been one since the last call. The task is woken at each, and its waker
    /// must not change.
    #[inline]
    pub(super) fn poll(&self, cx: &Context<'_>, seen: &mut Seen) -> bool {
        if seen.0.is_none() {
            self.tasks.lock().push(cx.waker().clone());
        }
        let count = self.count.load(SeqCst);
        seen.0.replace(count).unwrap_or(0) != count
    }
}

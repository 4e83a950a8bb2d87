//! Keeps the pushers that wait for room in order.

use std::sync::atomic::{AtomicUsize, Ordering};
use tokio::sync::{Mutex, MutexGuard};

#[derive(Default)]
pub(super) struct Pushers {
    front: Mutex<()>,
    waiters: AtomicUsize,
}

/// A place in the line, which is given up when it is dropped.
pub(super) struct Place<'a> {
    waiters: &'a AtomicUsize,
    front: Option<MutexGuard<'a, ()>>,
}

impl Pushers {
    pub(super) fn has_waiters(&self) -> bool {
        self.waiters.load(Ordering::Relaxed) > 0
    }

    /// Joins the line, and waits to be at its front. Cancelling it leaves the line.
    pub(super) async fn wait_for_turn(&self) -> Place<'_> {
        self.waiters.fetch_add(1, Ordering::Relaxed);
        let mut place = Place { waiters: &self.waiters, front: None };
        place.front = Some(self.front.lock().await);
        place
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.waiters.fetch_sub(1, Ordering::Relaxed);
    }
}

use parking_lot::Mutex;
use std::time::Duration;
use tokio::{
    sync::Notify,
    time::{Instant, sleep_until},
};

/// When the first parked entry is due, as far as this process knows.
#[derive(Default)]
pub(super) struct Due {
    first: Mutex<Option<Instant>>,
    changed: Notify,
}

impl Due {
    /// An entry is due after this wait, if there is one.
    pub(super) fn note(&self, wait: Option<Duration>) {
        let Some(time) = wait.and_then(|wait| Instant::now().checked_add(wait)) else { return };
        let mut first = self.first.lock();
        *first = Some(first.map_or(time, |first| first.min(time)));
        drop(first);
        self.changed.notify_one();
    }

    pub(super) fn has_come(&self) -> bool {
        self.first.lock().is_some_and(|first| first <= Instant::now())
    }

    /// Call it before asking the server anew, so that nothing noted meanwhile is forgotten.
    pub(super) fn clear(&self) {
        *self.first.lock() = None;
    }

    /// Waits until an entry is due. Cancelling it loses nothing.
    pub(super) async fn wait(&self) {
        loop {
            let first = *self.first.lock();
            tokio::select! {
                () = sleep_until(first.unwrap_or_else(Instant::now)), if first.is_some() => return,
                () = self.changed.notified() => {}
            }
        }
    }
}

use super::{alarm::Alarm, scheduler::Wakers};
use parking_lot::Mutex;
use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    task::{Context, Waker},
    time::Duration,
};
use tokio::time::Instant;

/// A change pays for a review of this many messages.
const MESSAGES_PER_CHANGE: usize = 4;

/// A review of so few is never put off.
const FEW_MESSAGES: usize = 32;

/// A review that the changes have not paid for is put off by this long for each message.
const DELAY_PER_MESSAGE: Duration = Duration::from_micros(20);

/// Tells the nodes to *review* the messages that wait in them, since some may have been withdrawn,
/// or may no longer be suspended.
#[derive(Default)]
pub(crate) struct Changes {
    count: AtomicU64,
    urgent: AtomicU64,
    tasks: Mutex<Vec<Waker>>,
}

impl Changes {
    /// For a change that concerns a few messages.
    pub(crate) fn announce(&self) {
        self.count.fetch_add(1, SeqCst);
        let tasks = Wakers::from_iter(self.tasks.lock().iter().cloned());
        tasks.wake();
    }

    /// For one that concerns all, as a stop does. No review of it is put off.
    pub(crate) fn announce_urgent(&self) {
        self.urgent.fetch_add(1, SeqCst);
        self.announce();
    }
}

/// When one node reviews its messages.
///
/// A review looks at all that wait. So a node that has many lets changes gather, and its cost grows
/// with the changes alone. Nothing unsafe follows from that: a message is checked again as it starts.
#[derive(Default)]
pub(crate) struct Reviews {
    is_registered: bool,
    /// The counts of the changes at the last review.
    seen: u64,
    seen_urgent: u64,
    /// The node's own reasons since then.
    requests: u64,
    put_off_until: Option<Instant>,
    alarm: Alarm,
}

impl Reviews {
    /// Counts as a change. The node must ask [`is_due`](Self::is_due) before it next waits.
    pub(crate) fn request(&mut self) {
        self.requests += 1;
    }

    /// Whether to review now, with so many messages `waiting`. If not, the task is woken when that
    /// may change. Its waker must not change.
    #[inline]
    pub(crate) fn is_due(
        &mut self,
        cx: &mut Context<'_>,
        changes: &Changes,
        waiting: impl FnOnce() -> usize,
    ) -> bool {
        if !self.is_registered {
            self.is_registered = true;
            changes.tasks.lock().push(cx.waker().clone());
        }
        let count = changes.count.load(SeqCst);
        let unseen = (count - self.seen + self.requests) as usize;
        if unseen == 0 {
            return false;
        }
        let (urgent, waiting) = (changes.urgent.load(SeqCst), waiting());
        if urgent == self.seen_urgent && waiting > FEW_MESSAGES.max(unseen * MESSAGES_PER_CHANGE) {
            let delay = DELAY_PER_MESSAGE.saturating_mul(waiting as u32);
            let until = *self.put_off_until.get_or_insert_with(|| Instant::now() + delay);
            if !self.alarm.rings(cx, Some(until)) {
                return false;
            }
        }
        self.alarm.rings(cx, None);
        (self.seen, self.seen_urgent) = (count, urgent);
        (self.requests, self.put_off_until) = (0, None);
        true
    }
}

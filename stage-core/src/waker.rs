//! Waking tasks.

use std::{
    future::poll_fn,
    mem,
    task::{Poll, Waker},
};
use tokio::runtime::{Handle, RuntimeFlavor};

/// Stores `waker`, unless an equal one is there.
#[inline]
pub(crate) fn remember(slot: &mut Option<Waker>, waker: &Waker) {
    if !slot.as_ref().is_some_and(|known| known.will_wake(waker)) {
        *slot = Some(waker.clone());
    }
}

/// Whether the current runtime can run two tasks at once.
pub(crate) fn is_parallel() -> bool {
    Handle::try_current().is_ok_and(|it| it.runtime_flavor() != RuntimeFlavor::CurrentThread)
}

/// Goes to the back of tokio's queue. The task last woken from a thread cannot be stolen from it,
/// so it would otherwise wait for this one's next handler, however many threads are idle.
pub async fn requeue_task() {
    let mut requeued = false;
    poll_fn(|cx| {
        if mem::replace(&mut requeued, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

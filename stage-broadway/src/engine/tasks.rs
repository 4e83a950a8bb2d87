//! Getting along with tokio's scheduler.

use futures::{StreamExt, stream::FuturesUnordered};
use stage_core::host::requeue_task;
use std::{
    panic::resume_unwind,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::task::{JoinSet, yield_now};

/// After handlers have kept a runtime's only thread this long, timers and sockets get a turn.
const LONG_POLL: Duration = Duration::from_micros(500);

/// A lock that is held for a few moves, and hardly ever wanted by two. It costs one atomic operation
/// instead of two, and those are most of what a quick message costs.
pub(super) type SwapLock<T> = spin::mutex::SpinMutex<T, spin::relax::Yield>;

/// Where one task leaves its waker, inside a part's lock.
#[derive(Default)]
pub(super) struct Waiter(Option<Waker>);

impl Waiter {
    /// The waker must not change.
    #[inline]
    pub(super) fn register(&mut self, cx: &Context<'_>) {
        self.0.get_or_insert_with(|| cx.waker().clone());
    }

    /// Like [`register`](Self::register), with the waker that was just `taken` if there was one.
    #[inline]
    pub(super) fn register_again(&mut self, taken: Option<Waker>, cx: &Context<'_>) {
        self.0 = Some(taken.unwrap_or_else(|| cx.waker().clone()));
    }

    /// Gives the waker, for [`wake`] once the lock is released.
    #[inline]
    pub(super) fn take(&mut self) -> Option<Waker> {
        self.0.take()
    }
}

#[inline]
pub(super) fn wake(wakers: impl IntoIterator<Item = Waker>) {
    wakers.into_iter().for_each(Waker::wake);
}

/// How many threads the runtime has for its tasks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Threads(pub(super) usize);

impl Threads {
    #[inline]
    pub(super) fn are_several(self) -> bool {
        self.0 > 1
    }

    /// Whether a task that has run for this long should let the runtime's driver run.
    #[inline]
    pub(super) fn starves_driver(self, ran_for: Duration) -> bool {
        !self.are_several() && ran_for >= LONG_POLL
    }

    /// Lets other tasks run, after a handler and before the next.
    ///
    /// With several threads this never uses `yield_now`, which would leave the task where no other
    /// thread can take it.
    pub(super) async fn give_way(self, ran_for: Duration) {
        if self.starves_driver(ran_for) {
            // With a waker of its own, the yield is not cut short when the task is woken otherwise.
            FuturesUnordered::from_iter([yield_now()]).next().await;
        } else {
            requeue_task().await;
        }
    }
}

/// The output of a task that has ended, if there is one. Its panic becomes the caller's.
pub(super) fn poll_joined<R: 'static>(tasks: &mut JoinSet<R>, cx: &mut Context<'_>) -> Option<R> {
    let Poll::Ready(Some(joined)) = tasks.poll_join_next(cx) else { return None };
    joined.map_err(|error| error.try_into_panic().map(|panic| resume_unwind(panic))).ok()
}

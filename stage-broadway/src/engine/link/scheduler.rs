//! Getting along with tokio's scheduler.
//!
//! tokio keeps the task that was woken last on the waking thread, where no other thread can take it.
//! That task would wait behind a handler that blocks. So a node that has woken a task yields before
//! its next handler, and [`Scheduler::must_yield_after`] tells it when.

use super::inline::{Inline, TaskKind};
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use smallvec::SmallVec;
use stage_core::host::requeue_task;
use std::{
    panic::resume_unwind,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::task::{JoinSet, yield_now};

/// Less work than this is not worth moving to another thread.
pub(crate) const WORTH_SHARING: Duration = Duration::from_micros(25);

/// Timers and sockets get a turn after a task has kept its thread this long at once.
const LONG_POLL: Duration = Duration::from_micros(500);

/// With several threads, they also get one whenever it has been busy for this long in all.
const DRIVER_INTERVAL: Duration = Duration::from_millis(4);

/// The longest that a task waits for them to have it. Timers tick no faster.
const DRIVER_WAIT: Duration = Duration::from_millis(1);

/// Tasks to wake. A node gathers them under its lock, and wakes them once that is released.
#[derive(Default)]
pub(crate) struct Wakers(SmallVec<[Waker; 4]>);

impl Wakers {
    #[inline]
    pub(crate) fn add(&mut self, waker: Option<Waker>) {
        if let Some(waker) = waker {
            self.0.push(waker);
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn wake(self) {
        if !self.0.is_empty() {
            self.0.into_iter().for_each(Inline::wake);
        }
    }

    /// Wakes a step's worker, whose handlers are expected to take this long.
    #[inline]
    pub(crate) fn wake_for(self, work: Duration) {
        self.0.into_iter().for_each(|waker| Inline::wake_worker(waker, work));
    }

    #[inline]
    pub(crate) fn wake_one(waker: Option<Waker>) {
        if let Some(waker) = waker {
            Inline::wake(waker);
        }
    }
}

impl FromIterator<Waker> for Wakers {
    fn from_iter<I: IntoIterator<Item = Waker>>(wakers: I) -> Self {
        Self(wakers.into_iter().collect())
    }
}

/// Where one task leaves its waker, inside a node's lock.
#[derive(Default)]
pub(crate) struct Waiter(Option<Waker>);

impl Waiter {
    /// The waker must not change.
    #[inline]
    pub(crate) fn register(&mut self, cx: &Context<'_>) {
        self.0.get_or_insert_with(|| cx.waker().clone());
    }

    /// Gives the waker, for [`Wakers`].
    #[inline]
    pub(crate) fn take(&mut self) -> Option<Waker> {
        self.0.take()
    }
}

/// The runtime, as the tasks of one pipeline see it. Clones share those.
#[derive(Clone)]
pub(crate) struct Scheduler {
    threads: usize,
    inline: Inline,
}

impl Scheduler {
    pub(crate) fn new(threads: usize) -> Self {
        Self { threads, inline: Inline::default() }
    }

    #[inline]
    pub(crate) fn threads(&self) -> usize {
        self.threads
    }

    #[inline]
    pub(crate) fn is_parallel(&self) -> bool {
        self.threads > 1
    }

    /// Prepares a node's task for being spawned. Cancelling what this gives cancels it.
    pub(crate) fn task<F: Future<Output = ()> + Send + 'static>(
        &self,
        future: F,
    ) -> impl Future<Output = ()> + use<F> {
        self.inline.add(Box::pin(future), TaskKind::Node)
    }

    /// Like [`task`](Self::task), for a worker that those of other steps wake.
    pub(crate) fn worker(
        &self,
        worker: BoxFuture<'static, ()>,
    ) -> impl Future<Output = ()> + use<> {
        self.inline.add(worker, TaskKind::Worker)
    }

    /// Spawns a call of a handler.
    pub(crate) fn spawn<R: Send + 'static>(
        &self,
        tasks: &mut JoinSet<R>,
        call: impl Future<Output = R> + Send + 'static,
    ) {
        Inline::left_to_tokio();
        tasks.spawn(call);
    }

    /// A handler has begun to wait, perhaps for a task that it has woken itself.
    #[inline]
    pub(crate) fn note_wait(&self) {
        Inline::left_to_tokio();
    }

    /// Calls `wakes`, and says whether a task now waits for this one to yield.
    #[inline]
    pub(crate) fn must_yield_after<R>(&self, wakes: impl FnOnce() -> R) -> (R, bool) {
        Inline::leaves_any(wakes)
    }

    /// Calls `wakes`, and then lends this thread to the nodes that it has woken. False if the
    /// caller must yield before its next handler.
    ///
    /// A node may block, so some watchdog must be ready to [`reclaim`](Self::reclaim) the others.
    #[inline]
    pub(crate) fn lend_thread(&self, wakes: impl FnOnce()) -> bool {
        self.inline.run(wakes, WORTH_SHARING)
    }

    /// Sees to it that no node waits for a thread that was lent.
    pub(crate) fn reclaim(&self) {
        self.inline.wake_all();
    }
}

/// How long a task has kept its thread since the runtime last looked at its timers and sockets.
/// Between tasks that only requeue each other, tokio would do so once in 61 polls.
pub(crate) struct BusyTime {
    is_parallel: bool,
    time: Duration,
}

impl BusyTime {
    pub(crate) fn new(scheduler: &Scheduler) -> Self {
        Self { is_parallel: scheduler.is_parallel(), time: Duration::ZERO }
    }

    #[inline]
    pub(crate) fn add(&mut self, time: Duration) {
        if time >= LONG_POLL {
            self.time = DRIVER_INTERVAL;
        } else if self.is_parallel {
            self.time += time;
        }
    }

    /// Whether the task should [give way](Self::give_way) even if it has nothing more to do.
    #[inline]
    pub(crate) fn starves_driver(&self) -> bool {
        self.time >= DRIVER_INTERVAL
    }

    /// Lets other tasks run, after a handler and before the next.
    pub(crate) async fn give_way(&mut self) {
        if !self.starves_driver() {
            return requeue_task().await;
        }
        self.time = Duration::ZERO;
        // With a waker of its own, the yield is not cut short when the task is woken otherwise.
        let mut turn_of_driver = FuturesUnordered::from_iter([yield_now()]);
        if self.is_parallel {
            // No other thread can take a task that has yielded, and this one's next may block.
            let _ = Box::pin(tokio::time::timeout(DRIVER_WAIT, turn_of_driver.next())).await;
            // Another thread may have gone to sleep without the timers meanwhile. This wakes it.
            requeue_task().await;
        } else {
            turn_of_driver.next().await;
        }
    }
}

/// Waits until the task is woken, for whatever reason.
pub(crate) async fn woken() {
    let mut is_polled = false;
    std::future::poll_fn(|_| match std::mem::replace(&mut is_polled, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await
}

/// The output of a task that has ended, if there is one. Its panic becomes the caller's.
pub(crate) fn poll_joined<R: 'static>(tasks: &mut JoinSet<R>, cx: &mut Context<'_>) -> Option<R> {
    let Poll::Ready(Some(joined)) = tasks.poll_join_next(cx) else { return None };
    joined.map_err(|error| error.try_into_panic().map(|panic| resume_unwind(panic))).ok()
}

/// A lock that is held for a few moves, and hardly ever wanted by two. It costs one atomic operation
/// instead of two, and those are most of what a quick message costs.
pub(crate) type SwapLock<T> = spin::mutex::SpinMutex<T, spin::relax::Yield>;

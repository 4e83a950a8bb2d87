//! Tasks that a worker may poll itself, right after it has woken them.
//!
//! After a run, its messages go to a batcher and a settler, and its room to the intake and a
//! source. Left to tokio, that many wake-ups rouse a second thread and move the messages to its
//! core, which costs more than a run of quick handlers does. So each of those parts has a task of
//! its own, but one that is woken inside [`Inline::run`] is polled there.
//!
//! So is a worker of another step, if it is woken for less work than is worth a second thread.

use super::tasks::SwapLock;
use futures::{
    future::BoxFuture,
    task::{ArcWake, AtomicWaker, waker_ref},
};
use parking_lot::Mutex;
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    future::poll_fn,
    mem,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Poll, Waker},
    thread,
    time::Duration,
};

/// Tasks that keep waking each other are left to tokio after this many polls.
const MOST_POLLS: usize = 16;

/// Less work than this is not worth moving to another thread.
pub(super) const WORTH_SHARING: Duration = Duration::from_micros(25);

/// What a run costs beside its handlers. It also bounds how deeply workers poll each other.
const RUN_OVERHEAD: Duration = Duration::from_micros(2);

thread_local! {
    /// The epoch in which this thread has entered `run`, or 0, and the tasks that it has woken.
    static WOKEN: RefCell<(usize, VecDeque<Arc<Task>>)> = const { RefCell::new((0, VecDeque::new())) };
    static LEFT_TO_TOKIO: Cell<bool> = const { Cell::new(false) };
    /// How much more work of other steps the outermost `run` takes on.
    static TIME_FOR_WORKERS: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static IS_WAKING_WORKER: Cell<bool> = const { Cell::new(false) };
}

/// Says that this thread has woken or spawned a task that only tokio polls. tokio keeps that for
/// this thread, so the worker must yield before its next handler.
#[inline]
pub(super) fn left_to_tokio() {
    LEFT_TO_TOKIO.set(true);
}

/// Calls `wakes`, and says whether that has [left a task to tokio](left_to_tokio).
#[inline]
pub(super) fn leaves_any<R>(wakes: impl FnOnce() -> R) -> (R, bool) {
    let before = LEFT_TO_TOKIO.replace(false);
    let (result, has_left) = (wakes(), LEFT_TO_TOKIO.get());
    LEFT_TO_TOKIO.set(before || has_left);
    (result, has_left)
}

/// Wakes a task, of this kind or not.
#[inline]
pub(super) fn wake_any(waker: Option<Waker>) {
    let Some(waker) = waker else { return };
    let queued = || WOKEN.try_with(|woken| woken.borrow().1.len());
    let before = queued();
    waker.wake();
    if queued() == before {
        left_to_tokio();
    }
}

/// Wakes a step's worker, whose handlers are expected to take this long.
#[inline]
pub(super) fn wake_worker(waker: Option<Waker>, work: Duration) {
    let left = TIME_FOR_WORKERS.get().checked_sub(work + RUN_OVERHEAD);
    left.into_iter().for_each(|left| TIME_FOR_WORKERS.set(left));
    IS_WAKING_WORKER.set(left.is_some());
    wake_any(waker);
    IS_WAKING_WORKER.set(false);
}

/// Such tasks of one pipeline. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Inline {
    tasks: Arc<Mutex<Vec<Weak<Task>>>>,
    epoch: Arc<Epoch>,
}

/// A number that no other pipeline has. It changes when a thread is found to be stuck, so that what
/// this wakes from then on goes to tokio.
struct Epoch(AtomicUsize);

impl Epoch {
    fn unique() -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        NEXT.fetch_add(1, SeqCst)
    }

    #[inline]
    fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Default for Epoch {
    fn default() -> Self {
        Self(Self::unique().into())
    }
}

struct Task {
    epoch: Arc<Epoch>,
    /// Only [`wake_worker`] has it polled inline. Its handler's wake-ups go to tokio.
    is_worker: bool,
    state: SwapLock<State>,
    /// The waker of its own tokio task.
    own: AtomicWaker,
}

enum State {
    Waiting(BoxFuture<'static, ()>),
    /// `again` says that someone else has come to poll it meanwhile.
    Polled {
        again: bool,
    },
    Ended(thread::Result<()>),
}

impl Inline {
    /// Makes `future` such a task. What this gives must be spawned, and cancelling that cancels it.
    pub(super) fn task<F: Future<Output = ()> + Send + 'static>(
        &self,
        future: F,
    ) -> impl Future<Output = ()> + use<F> {
        self.add(Box::pin(future), false)
    }

    /// Like [`task`](Self::task), for a step's worker.
    pub(super) fn worker(
        &self,
        worker: BoxFuture<'static, ()>,
    ) -> impl Future<Output = ()> + use<> {
        self.add(worker, true)
    }

    fn add(
        &self,
        future: BoxFuture<'static, ()>,
        is_worker: bool,
    ) -> impl Future<Output = ()> + use<> {
        let (state, own) = (SwapLock::new(State::Waiting(future)), AtomicWaker::new());
        let owner = Owner(Arc::new(Task { epoch: self.epoch.clone(), is_worker, state, own }));
        self.tasks.lock().push(Arc::downgrade(&owner.0));
        poll_fn(move |cx| owner.poll(cx))
    }

    /// Calls `wakes`, and then polls the tasks that this has set going. False if any was
    /// [left to tokio](left_to_tokio).
    #[inline]
    pub(super) fn run(&self, wakes: impl FnOnce()) -> bool {
        LEFT_TO_TOKIO.set(false);
        let scope =
            Scope(WOKEN.with_borrow_mut(|woken| mem::replace(&mut woken.0, self.epoch.get())));
        if scope.0 == 0 {
            TIME_FOR_WORKERS.set(WORTH_SHARING);
        }
        wakes();
        let woken = std::iter::from_fn(|| WOKEN.with_borrow_mut(|woken| woken.1.pop_front()));
        let mut woken = woken.take(MOST_POLLS);
        // A task that was left to tokio would wait for these, and any of them may block.
        while !LEFT_TO_TOKIO.get()
            && let Some(task) = woken.next()
        {
            task.poll();
        }
        drop(scope);
        !LEFT_TO_TOKIO.get()
    }

    /// Has tokio poll each task, since some may wait behind one that blocks a worker's thread.
    pub(super) fn wake_all(&self) {
        self.epoch.0.store(Epoch::unique(), SeqCst);
        let tasks = Vec::from_iter(self.tasks.lock().iter().filter_map(Weak::upgrade));
        tasks.iter().for_each(|task| task.wake_own());
    }
}

/// Ends a [`Inline::run`], also after a panic. It holds the epoch of the one around it, or 0.
struct Scope(usize);

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        WOKEN.with_borrow_mut(|woken| woken.0 = self.0);
        while let Some(task) = WOKEN.with_borrow_mut(|woken| woken.1.pop_front()) {
            task.wake_own();
        }
    }
}

impl ArcWake for Task {
    fn wake(self: Arc<Self>) {
        if WOKEN.try_with(|woken| woken.borrow().0) == Ok(self.epoch.get())
            && (!self.is_worker || IS_WAKING_WORKER.get())
        {
            WOKEN.with_borrow_mut(|woken| woken.1.push_back(self));
        } else {
            self.wake_own();
        }
    }

    fn wake_by_ref(task: &Arc<Self>) {
        ArcWake::wake(task.clone());
    }
}

impl Task {
    fn wake_own(&self) {
        left_to_tokio();
        self.own.wake();
    }

    fn poll(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let mut future = match mem::replace(&mut *state, State::Polled { again: false }) {
            State::Waiting(future) => future,
            State::Polled { .. } => return *state = State::Polled { again: true },
            ended => return *state = ended,
        };
        drop(state);
        let waker = waker_ref(self);
        let polled = catch_unwind(AssertUnwindSafe(|| {
            future.as_mut().poll(&mut Context::from_waker(&waker))
        }));

        let mut state = self.state.lock();
        let State::Polled { again } = *state else { return drop(state) };
        if !matches!(polled, Ok(Poll::Pending)) {
            *state = State::Ended(polled.map(drop));
            drop(state);
            return self.wake_own();
        }
        *state = State::Waiting(future);
        drop(state);
        if again {
            ArcWake::wake_by_ref(self);
        }
    }
}

/// A task's own side. It drops the future, which its wakers would otherwise keep alive.
struct Owner(Arc<Task>);

impl Owner {
    fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        self.0.own.register(cx.waker());
        self.0.poll();
        let State::Ended(result) = &mut *self.0.state.lock() else { return Poll::Pending };
        mem::replace(result, Ok(())).unwrap_or_else(|panic| resume_unwind(panic));
        Poll::Ready(())
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let state = mem::replace(&mut *self.0.state.lock(), State::Ended(Ok(())));
        drop((state, self.0.own.take()));
    }
}

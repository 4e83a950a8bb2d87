//! Tasks that a worker may poll itself, right after it has woken them.
//!
//! After a run, its messages go to a batcher and a settler, and its room to the intake and a
//! source. Left to tokio, that many wake-ups rouse a second thread and move the messages to its
//! core, which costs more than a run of quick handlers does. So each of those nodes has a task of
//! its own, but one that is woken inside [`Inline::run`] is polled there.
//!
//! So is a worker of another step, if it is woken for less work than is worth a second thread.
//!
//! # Invariants
//!
//! - One thread at a time polls a future. Whoever comes meanwhile has that thread wake it again.
//! - A wake-up is never lost. It ends in a poll on this thread, or in a wake of the task's own waker.
//! - A future is dropped once its own task is cancelled, by whichever thread has it then.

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
    ops::DerefMut,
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

/// What a run costs beside its handlers. It also bounds how deeply workers poll each other.
const RUN_OVERHEAD: Duration = Duration::from_micros(2);

#[cfg(not(test))]
type StateLock = spin::mutex::SpinMutex<TaskState, spin::relax::Yield>;
#[cfg(test)]
type StateLock = loom::sync::Mutex<TaskState>;

#[cfg(not(test))]
thread_local!(static THREAD: Thread = const { Thread::new() });
#[cfg(test)]
loom::thread_local!(static THREAD: Thread = Thread::new());

/// What one thread knows.
struct Thread {
    /// The epoch in which it has entered `run`, if it has, and the tasks that it has woken there.
    epoch: Cell<Option<usize>>,
    woken: RefCell<VecDeque<Arc<Task>>>,
    has_left_to_tokio: Cell<bool>,
    /// How much more work of other steps the outermost `run` takes on.
    time_for_workers: Cell<Duration>,
    is_waking_worker: Cell<bool>,
}

impl Thread {
    const fn new() -> Self {
        Self {
            epoch: Cell::new(None),
            woken: RefCell::new(VecDeque::new()),
            has_left_to_tokio: Cell::new(false),
            time_for_workers: Cell::new(Duration::ZERO),
            is_waking_worker: Cell::new(false),
        }
    }

    #[inline]
    fn next_woken(&self) -> Option<Arc<Task>> {
        self.woken.borrow_mut().pop_front()
    }
}

/// Such tasks of one pipeline. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Inline {
    tasks: Arc<Mutex<Vec<Weak<Task>>>>,
    epoch: Arc<Generation>,
}

/// A number that no other pipeline has. It changes when a thread is found to be stuck, so that what
/// this wakes from then on goes to tokio.
struct Generation(AtomicUsize);

impl Generation {
    fn unique() -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        NEXT.fetch_add(1, SeqCst)
    }

    #[inline]
    fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Default for Generation {
    fn default() -> Self {
        Self(Self::unique().into())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TaskKind {
    Node,
    /// Only [`Inline::wake_worker`] has it polled inline. Its handler's wake-ups go to tokio.
    Worker,
}

struct Task {
    epoch: Arc<Generation>,
    kind: TaskKind,
    state: StateLock,
    /// The waker of its own tokio task.
    own: AtomicWaker,
}

enum TaskState {
    Waiting(BoxFuture<'static, ()>),
    /// `again` says that someone else has come to poll it meanwhile.
    Polled {
        again: bool,
    },
    Ended(thread::Result<()>),
}

impl Inline {
    /// Makes `future` such a task. What this gives must be spawned, and cancelling that cancels it.
    pub(super) fn add(
        &self,
        future: BoxFuture<'static, ()>,
        kind: TaskKind,
    ) -> impl Future<Output = ()> + use<> {
        let (state, own) = (StateLock::new(TaskState::Waiting(future)), AtomicWaker::new());
        let handle = TaskHandle(Arc::new(Task { epoch: self.epoch.clone(), kind, state, own }));
        self.tasks.lock().push(Arc::downgrade(&handle.0));
        poll_fn(move |cx| handle.poll(cx))
    }

    /// Says that this thread has woken or spawned a task that only tokio polls.
    #[inline]
    pub(super) fn left_to_tokio() {
        let _ = THREAD.try_with(|thread| thread.has_left_to_tokio.set(true));
    }

    /// Calls `wakes`, and says whether that has [left a task to tokio](Self::left_to_tokio).
    #[inline]
    pub(super) fn leaves_any<R>(wakes: impl FnOnce() -> R) -> (R, bool) {
        let before = THREAD.with(|thread| thread.has_left_to_tokio.replace(false));
        let result = wakes();
        let has_left =
            THREAD.with(|it| it.has_left_to_tokio.replace(before || it.has_left_to_tokio.get()));
        (result, has_left)
    }

    /// Wakes a task, of this kind or not.
    #[inline]
    pub(super) fn wake(waker: Waker) {
        let queued = || THREAD.try_with(|thread| thread.woken.borrow().len()).ok();
        let before = queued();
        waker.wake();
        if queued() == before {
            Self::left_to_tokio();
        }
    }

    /// Wakes a step's worker, whose handlers are expected to take this long.
    #[inline]
    pub(super) fn wake_worker(waker: Waker, work: Duration) {
        let _ = THREAD.try_with(|thread| {
            if let Some(left) = thread.time_for_workers.get().checked_sub(work + RUN_OVERHEAD) {
                thread.time_for_workers.set(left);
                thread.is_waking_worker.set(true);
            }
        });
        Self::wake(waker);
        let _ = THREAD.try_with(|thread| thread.is_waking_worker.set(false));
    }

    /// Calls `wakes`, and then polls the tasks that this has set going, with other steps' workers for
    /// up to this `time`. False if any was [left to tokio](Self::left_to_tokio).
    #[inline]
    pub(super) fn run(&self, wakes: impl FnOnce(), time: Duration) -> bool {
        THREAD.with(|thread| {
            thread.has_left_to_tokio.set(false);
            let scope = Scope { thread, outer: thread.epoch.replace(Some(self.epoch.get())) };
            if scope.outer.is_none() {
                thread.time_for_workers.set(time);
            }
            wakes();
            let mut woken = std::iter::from_fn(|| thread.next_woken()).take(MOST_POLLS);
            // A task that was left to tokio would wait for these, and any of them may block.
            while !thread.has_left_to_tokio.get()
                && let Some(task) = woken.next()
            {
                task.poll();
            }
            drop(scope);
            !thread.has_left_to_tokio.get()
        })
    }

    /// Has tokio poll each task, since some may wait behind one that blocks a worker's thread.
    pub(super) fn wake_all(&self) {
        self.epoch.0.store(Generation::unique(), SeqCst);
        let tasks = Vec::from_iter(self.tasks.lock().iter().filter_map(Weak::upgrade));
        tasks.iter().for_each(|task| task.wake_own());
    }
}

/// Ends an [`Inline::run`], also after a panic.
struct Scope<'a> {
    thread: &'a Thread,
    /// The epoch of the one around it.
    outer: Option<usize>,
}

impl Drop for Scope<'_> {
    #[inline]
    fn drop(&mut self) {
        self.thread.epoch.set(self.outer);
        while let Some(task) = self.thread.next_woken() {
            task.wake_own();
        }
    }
}

impl ArcWake for Task {
    fn wake(self: Arc<Self>) {
        let is_taken = |thread: &Thread| {
            thread.epoch.get() == Some(self.epoch.get())
                && (self.kind == TaskKind::Node || thread.is_waking_worker.get())
        };
        if THREAD.try_with(is_taken).unwrap_or(false) {
            THREAD.with(|thread| thread.woken.borrow_mut().push_back(self));
        } else {
            self.wake_own();
        }
    }

    fn wake_by_ref(task: &Arc<Self>) {
        ArcWake::wake(task.clone());
    }
}

impl Task {
    #[inline]
    fn lock(&self) -> impl DerefMut<Target = TaskState> {
        #[cfg(test)]
        return self.state.lock().unwrap();
        #[cfg(not(test))]
        self.state.lock()
    }

    fn wake_own(&self) {
        Inline::left_to_tokio();
        self.own.wake();
    }

    fn poll(self: &Arc<Self>) {
        let mut state = self.lock();
        let mut future = match mem::replace(&mut *state, TaskState::Polled { again: false }) {
            TaskState::Waiting(future) => future,
            TaskState::Polled { .. } => return *state = TaskState::Polled { again: true },
            ended => return *state = ended,
        };
        drop(state);
        let waker = waker_ref(self);
        let polled = catch_unwind(AssertUnwindSafe(|| {
            future.as_mut().poll(&mut Context::from_waker(&waker))
        }));

        let mut state = self.lock();
        let TaskState::Polled { again } = *state else { return drop(state) };
        if !matches!(polled, Ok(Poll::Pending)) {
            *state = TaskState::Ended(polled.map(drop));
            drop(state);
            return self.wake_own();
        }
        *state = TaskState::Waiting(future);
        drop(state);
        if again {
            ArcWake::wake_by_ref(self);
        }
    }
}

/// A task's own side. It drops the future, which its wakers would otherwise keep alive.
struct TaskHandle(Arc<Task>);

impl TaskHandle {
    fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        self.0.own.register(cx.waker());
        self.0.poll();
        let TaskState::Ended(result) = &mut *self.0.lock() else { return Poll::Pending };
        mem::replace(result, Ok(())).unwrap_or_else(|panic| resume_unwind(panic));
        Poll::Ready(())
    }
}

impl Drop for TaskHandle {
    fn drop(&mut self) {
        let state = mem::replace(&mut *self.0.lock(), TaskState::Ended(Ok(())));
        drop((state, self.0.own.take()));
    }
}

/// Every interleaving of a few threads, under loom. It reports a lost wake-up as a deadlock.
#[cfg(test)]
mod tests {
    use super::*;
    use loom::{future::block_on, sync::Mutex};
    use std::pin::pin;

    /// How many events have happened, and who waits for them.
    #[derive(Default)]
    struct Events(Mutex<(usize, Option<Waker>)>);

    impl Events {
        fn add(&self) {
            let mut state = self.0.lock().unwrap();
            state.0 += 1;
            let waker = state.1.take();
            drop(state);
            if let Some(waker) = waker {
                Inline::wake(waker);
            }
        }

        fn wait_for(self: &Arc<Self>, count: usize) -> BoxFuture<'static, ()> {
            let events = self.clone();
            Box::pin(poll_fn(move |cx| {
                let mut state = events.0.lock().unwrap();
                state.1 = (state.0 < count).then(|| cx.waker().clone());
                if state.0 < count { Poll::Pending } else { Poll::Ready(()) }
            }))
        }
    }

    fn add_inline(inline: &Inline, events: &Arc<Events>) -> loom::thread::JoinHandle<bool> {
        let (inline, events) = (inline.clone(), events.clone());
        loom::thread::spawn(move || inline.run(|| events.add(), Duration::ZERO))
    }

    #[test]
    fn no_wake_up_is_lost_between_threads_that_poll_a_task() {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(|| {
            let (inline, events) = (Inline::default(), Arc::<Events>::default());
            let task = inline.add(events.wait_for(2), TaskKind::Node);
            let workers = [add_inline(&inline, &events), add_inline(&inline, &events)];
            block_on(task);
            for worker in workers {
                worker.join().unwrap();
            }
        });
    }

    #[test]
    fn a_task_that_waits_behind_a_blocked_one_is_reclaimed() {
        loom::model(|| {
            let (inline, events, unblocked) =
                (Inline::default(), Arc::<Events>::default(), Arc::<Events>::default());
            let mut task = pin!(inline.add(events.wait_for(1), TaskKind::Node));
            assert!(task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            let (lender, end_of_block) = (inline.clone(), unblocked.wait_for(1));
            let worker = loom::thread::spawn(move || {
                let watchdog = lender.clone();
                let blocks = || {
                    events.add();
                    loom::thread::spawn(move || watchdog.wake_all());
                    block_on(end_of_block);
                };
                lender.run(blocks, Duration::ZERO)
            });
            block_on(task);
            unblocked.add();
            worker.join().unwrap();
        });
    }

    #[test]
    fn a_cancelled_task_is_dropped_even_while_another_thread_polls_it() {
        loom::model(|| {
            let (inline, events) = (Inline::default(), Arc::<Events>::default());
            let mut task = Box::pin(inline.add(events.wait_for(2), TaskKind::Node));
            assert!(task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            let worker = add_inline(&inline, &events);
            drop(task);
            worker.join().unwrap();
            assert_eq!(Arc::strong_count(&events), 1);
        });
    }
}

use super::{
    Control,
    state::{Bell, Job, State},
};
use parking_lot::{Mutex, MutexGuard};
use std::{
    future::poll_fn,
    mem,
    task::{Poll, Waker},
};

pub(super) type Locked<'a, T, U> = MutexGuard<'a, State<T, U>>;

/// What a pipeline's tasks and handles share. It holds none of the user's handlers, so those are
/// dropped when the pipeline ends, however long a handle lives.
pub(crate) struct Shared<T, U> {
    /// Only a sprint locks this directly.
    pub(super) state: Mutex<State<T, U>>,
    pub(super) control: Control,
}

impl<T, U> Shared<T, U> {
    #[inline]
    pub(super) fn lock(&self) -> Locked<'_, T, U> {
        let mut state = self.state.lock();
        state.end_sprint();
        state
    }

    /// Changes the state, then wakes the tasks that the change concerns.
    #[inline]
    pub(super) fn update<R>(&self, change: impl FnOnce(&mut State<T, U>) -> R) -> R {
        let mut state = self.lock();
        let result = change(&mut state);
        unlock_and_wake(state);
        result
    }

    /// Waits until `check` gives something. It is tried again each time `bell` rings.
    pub(super) fn until<R>(
        &self,
        bell: impl Fn(&mut State<T, U>) -> &mut Bell,
        mut check: impl FnMut(&mut State<T, U>) -> Option<R>,
    ) -> impl Future<Output = R> {
        poll_fn(move |cx| {
            self.update(|state| {
                check(state).map(Poll::Ready).unwrap_or_else(|| {
                    bell(state).listen(cx.waker());
                    Poll::Pending
                })
            })
        })
    }

    /// Takes the messages of a task that was cancelled, for the supervisor to hand back.
    pub(super) fn abandon(&self, jobs: impl IntoIterator<Item = Job<T>>) {
        let mut jobs = jobs.into_iter().peekable();
        if jobs.peek().is_some() {
            let mut state = self.state.lock();
            // After the end they are dropped instead, which requeues them.
            if !state.phase.ended {
                state.abandoned.extend(jobs);
            }
        }
    }
}

#[inline]
pub(super) fn unlock_and_wake<T, U>(mut state: Locked<'_, T, U>) {
    if !state.wakers.is_empty() {
        let wakers = mem::take(&mut state.wakers);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

/// Messages in a task's care. If the task is cancelled, they are handed back.
pub(super) struct Held<T, U> {
    pub(super) shared: std::sync::Arc<Shared<T, U>>,
    pub(super) jobs: Vec<Job<T>>,
}

impl<T, U> Drop for Held<T, U> {
    fn drop(&mut self) {
        self.shared.abandon(self.jobs.drain(..));
    }
}

use super::{
    exit::Exit,
    job::{Group, Next, Phase},
    scheduler::{Waiter, Wakers},
};
use parking_lot::Mutex;
use std::{mem, sync::Arc, task::Context};

/// The way into a node that is a single task: a batcher, a flatten or `prepare`.
pub(crate) struct Inbox<T, U> {
    state: Mutex<InboxState<T, U>>,
    exit: Arc<dyn Exit<T>>,
}

struct InboxState<T, U> {
    arrived: Group<T, U>,
    phase: Phase,
    task: Waiter,
}

impl<T, U> Inbox<T, U> {
    pub(crate) fn new(exit: &Arc<dyn Exit<T>>) -> Self {
        let state =
            InboxState { arrived: Group::default(), phase: Phase::Open, task: Waiter::default() };
        Self { state: Mutex::new(state), exit: exit.clone() }
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().arrived.jobs.len()
    }

    /// For the task: moves in what has arrived, and has it woken at the next change.
    #[inline]
    pub(crate) fn poll(&self, cx: &Context<'_>, into: &mut Group<T, U>) -> Phase {
        let mut state = self.state.lock();
        into.append(&mut state.arrived);
        state.task.register(cx);
        state.phase
    }

    /// The task is gone. What is here, or still comes, is abandoned.
    pub(crate) fn end(&self) {
        self.update(|state| state.phase = Phase::Ended);
    }

    pub(crate) fn wake(&self) {
        self.update(|_| ());
    }

    #[inline]
    fn update(&self, change: impl FnOnce(&mut InboxState<T, U>)) {
        let mut state = self.state.lock();
        change(&mut state);
        let task = state.task.take();
        let too_late = (state.phase == Phase::Ended).then(|| mem::take(&mut state.arrived));
        drop(state);
        Wakers::wake_one(task);
        if let Some(group) = too_late {
            self.exit.abandon(group.jobs);
        }
    }
}

impl<T: Send, U: Send> Next<T, U> for Inbox<T, U> {
    fn accept(&self, group: &mut Group<T, U>) {
        self.update(|state| state.arrived.append(group));
    }

    fn close(&self) {
        self.update(|state| state.phase = state.phase.max(Phase::Closed));
    }
}

/// The task's end of an inbox. Dropping it ends that.
pub(crate) struct Receiver<T, U>(pub(crate) Arc<Inbox<T, U>>);

impl<T, U> Drop for Receiver<T, U> {
    fn drop(&mut self) {
        self.0.end();
    }
}

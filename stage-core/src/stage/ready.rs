//! Which of a stage's inputs are worth polling, so that idle ones cost nothing.
//!
//! An input that is in neither set has left its own waker with its producer, or waits for the
//! subscription that it replaces. Producers wake after they have unlocked, and the lock here is
//! never held while another is taken.

use crate::waker::remember;
use parking_lot::Mutex;
use std::{
    collections::BTreeSet,
    sync::Arc,
    task::{Wake, Waker},
};

#[derive(Default)]
pub(super) struct Ready {
    /// New, woken or just served. A poll may renew their demand or find their ending.
    due: BTreeSet<usize>,
    /// Last polled while the stage had no room, so events do not wake them.
    deferred: BTreeSet<usize>,
    /// Turns go by index, from here and round again.
    cursor: usize,
    woken: Arc<Mutex<Woken>>,
}

#[derive(Default)]
struct Woken {
    inputs: Vec<usize>,
    task: Option<Waker>,
}

struct InputWaker {
    index: usize,
    woken: Arc<Mutex<Woken>>,
}

impl Wake for InputWaker {
    fn wake(self: Arc<Self>) {
        let mut woken = self.woken.lock();
        woken.inputs.push(self.index);
        let task = woken.task.take();
        drop(woken);
        if let Some(task) = task {
            task.wake();
        }
    }
}

impl Ready {
    /// A waker that makes this input due. It can outlive the input, so an index may be stale.
    pub(super) fn waker(&self, index: usize) -> Waker {
        Arc::new(InputWaker { index, woken: self.woken.clone() }).into()
    }

    /// Makes the woken inputs due, and has `task` woken with the next.
    pub(super) fn collect(&mut self, task: &Waker) {
        let mut woken = self.woken.lock();
        self.due.extend(woken.inputs.drain(..));
        remember(&mut woken.task, task);
    }

    pub(super) fn mark_due(&mut self, index: usize) {
        self.due.insert(index);
    }

    pub(super) fn defer(&mut self, index: usize) {
        self.deferred.insert(index);
    }

    /// Takes out the input whose turn it is.
    pub(super) fn next(&mut self, has_room: bool) -> Option<usize> {
        let first_from = |start: usize| {
            let due = self.due.range(start..).next();
            let deferred = if has_room { self.deferred.range(start..).next() } else { None };
            due.into_iter().chain(deferred).min().copied()
        };
        let index = first_from(self.cursor).or_else(|| first_from(0))?;
        self.due.remove(&index);
        self.deferred.remove(&index);
        self.cursor = index + 1;
        Some(index)
    }
}

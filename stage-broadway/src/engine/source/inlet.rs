use super::producers::Source;
use crate::{
    Message, PushError, StageStats,
    engine::{
        link::{Job, Waiter, Wakers},
        room::Budget,
    },
};
use parking_lot::{Mutex, MutexGuard};
use stage_core::host::Receipt;
use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Context,
};
use tokio::sync::{Semaphore, SemaphorePermit};

/// How many pushed messages may wait for the intake, even if the budget has no place for them.
const PUSH_QUEUE: usize = 16;

/// Where the intake stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    Open,
    Paused,
    /// Pushes are refused. What the sources still deliver is taken in.
    Closing,
}

/// The handles' side of the intake.
pub(crate) struct Inlet<T> {
    state: Mutex<InletState<T>>,
    /// The intake's task has not seen the latest state.
    changed: AtomicBool,
    /// Places in the queue of pushed messages.
    places: Semaphore,
    sources: Vec<Source>,
    budget: Arc<Budget>,
}

struct InletState<T> {
    mode: Mode,
    arrived: Arrived<T>,
    /// How many of those that wait for the intake have no place in the queue, but one in the budget.
    beyond_queue: usize,
    task: Waiter,
}

/// What has come to the intake from elsewhere than a source.
pub(super) struct Arrived<T> {
    pub(super) pushed: VecDeque<Message<T>>,
    /// These have kept their places in the budget.
    pub(super) restarted: Vec<Job<T>>,
}

impl<T> Default for Arrived<T> {
    fn default() -> Self {
        Self { pushed: VecDeque::new(), restarted: Vec::new() }
    }
}

impl<T> Inlet<T> {
    pub(crate) fn new(sources: Vec<Source>, budget: Arc<Budget>) -> Self {
        let state = InletState {
            mode: Mode::Open,
            arrived: Arrived::default(),
            beyond_queue: 0,
            task: Waiter::default(),
        };
        let (state, places) = (Mutex::new(state), Semaphore::new(PUSH_QUEUE));
        Self { state, changed: AtomicBool::new(true), places, sources, budget }
    }

    pub(crate) fn mode(&self) -> Mode {
        self.state.lock().mode
    }

    fn set_mode(&self, mode: Mode) {
        let mut state = self.state.lock();
        if state.mode != Mode::Closing {
            state.mode = mode;
        }
        self.notify(state);
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.set_mode(if paused { Mode::Paused } else { Mode::Open });
        // Whichever of two racing calls comes last here leaves the sources in step with the mode.
        loop {
            let mode = self.mode();
            self.sources.iter().for_each(|source| source.set_paused(mode == Mode::Paused));
            if self.mode() == mode {
                break;
            }
        }
    }

    /// Stops the sources, and refuses pushes.
    pub(crate) fn stop(&self) {
        // The sources stop first, so that lifting a pause cannot make them produce.
        self.sources.iter().for_each(Source::stop);
        self.refuse_pushes();
    }

    /// Has the deadline of the pipeline's own producers come now.
    pub(crate) fn cut_off(&self) {
        self.sources.iter().for_each(Source::cut_off);
    }

    pub(super) fn refuse_pushes(&self) {
        self.set_mode(Mode::Closing);
        self.places.close();
    }

    /// No handle is left to push, or to lift a pause.
    pub(crate) fn detach(&self) {
        if self.sources.is_empty() {
            self.refuse_pushes();
        } else if self.mode() == Mode::Paused {
            self.set_paused(false);
        }
    }

    pub(crate) async fn push(&self, message: Message<T>) -> Result<(), PushError<Message<T>>> {
        match self.places.acquire().await {
            Ok(place) => place.forget(),
            Err(_) => return Err(PushError::Closed(message)),
        }
        self.enqueue(message, true)
    }

    pub(crate) fn try_push(&self, message: Message<T>) -> Result<(), PushError<Message<T>>> {
        let has_place = self.places.try_acquire().map(SemaphorePermit::forget).is_ok();
        self.enqueue(message, has_place)
    }

    fn enqueue(&self, message: Message<T>, has_place: bool) -> Result<(), PushError<Message<T>>> {
        let mut state = self.state.lock();
        if state.mode == Mode::Closing {
            return Err(PushError::Closed(message));
        } else if has_place {
            self.budget.expect_push();
        } else if self.budget.try_expect_push() {
            state.beyond_queue += 1;
        } else {
            return Err(PushError::Full(message));
        }
        state.arrived.pushed.push_back(message);
        self.notify(state);
        Ok(())
    }

    /// Has a message start at the first step again, unless the input is ending or its lease is lost.
    pub(crate) fn restart(&self, job: Job<T>) -> Result<(), Job<T>> {
        let mut state = self.state.lock();
        if state.mode == Mode::Closing || Receipt::of(&job.message).is_lost() {
            return Err(job);
        }
        state.arrived.restarted.push(job);
        self.notify(state);
        Ok(())
    }

    fn notify(&self, mut state: MutexGuard<'_, InletState<T>>) {
        self.changed.store(true, SeqCst);
        let task = state.task.take();
        drop(state);
        Wakers::wake_one(task);
    }

    /// For the intake's task: takes what has arrived, and has the task woken at the next change.
    /// Gives the mode, unless nothing has changed since the last call.
    #[inline]
    pub(super) fn poll(&self, cx: &Context<'_>, into: &mut Arrived<T>) -> Option<Mode> {
        let mut state = self.changed.load(SeqCst).then(|| self.state.lock())?;
        self.changed.store(false, SeqCst);
        state.task.register(cx);
        into.pushed.append(&mut state.arrived.pushed);
        into.restarted.append(&mut state.arrived.restarted);
        Some(state.mode)
    }

    /// So many pushed messages have been received.
    pub(super) fn free_places(&self, count: usize) {
        let mut state = self.state.lock();
        let beyond_queue = count.min(state.beyond_queue);
        state.beyond_queue -= beyond_queue;
        drop(state);
        self.places.add_permits(count - beyond_queue);
    }

    pub(crate) fn sources(&self) -> &[Source] {
        &self.sources
    }

    pub(crate) fn source_stats(&self) -> Vec<StageStats> {
        self.sources.iter().map(Source::stats).collect()
    }

    /// The messages that the sources have shed, and those that they have lost the lease of.
    pub(crate) fn losses(&self) -> [u64; 2] {
        let add = |[shed, lost]: [u64; 2], more: [u64; 2]| [shed + more[0], lost + more[1]];
        self.sources.iter().map(Source::losses).fold([0; 2], add)
    }
}

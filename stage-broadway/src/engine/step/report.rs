//! What a worker and its step's queue tell each other.

use super::{run::SharedRun, schedule::Wait};
use crate::engine::policy::{Epoch, Permit};
use std::{sync::Arc, task::Waker, time::Duration};

/// A worker as its step's queue sees it: who it is, its run, and what it has to tell.
pub(super) struct WorkerReport<I, U> {
    pub(super) id: usize,
    pub(super) waker: Waker,
    pub(super) run: Arc<SharedRun<I, U>>,
    /// It has come back from lending its thread to other nodes.
    pub(super) has_lent_thread: bool,
    /// It has yielded to wake another thread, and not had a run since.
    pub(super) has_roused: bool,
    /// So many others were busy when its run began that they may finish in a wave.
    pub(super) is_one_of_many: bool,
    pub(super) counts: StepCounts,
    /// The keys of the messages that have left the step.
    pub(super) keys: Vec<u32>,
    pub(super) unstarted: Vec<I>,
    /// A message that keeps its key, and waits.
    pub(super) waits: Option<(I, Wait)>,
    /// How the circuit breaker has let its run through, and when that began.
    pub(super) permit: Permit,
    pub(super) epoch: Epoch,
    /// How long its last handler took, if that waited.
    pub(super) latency: Duration,
    /// How many messages would have fit the time of its last run.
    pub(super) fits: Option<usize>,
}

/// How the messages that have left a step did, and its retries.
#[derive(Clone, Copy, Default)]
pub(super) struct StepCounts {
    pub(super) succeeded: u64,
    pub(super) failed: u64,
    pub(super) released: u64,
    pub(super) retried: u64,
}

impl<I, U> WorkerReport<I, U> {
    pub(super) fn new(id: usize, waker: Waker) -> Self {
        Self {
            id,
            waker,
            run: SharedRun::new(),
            has_lent_thread: false,
            has_roused: false,
            is_one_of_many: false,
            counts: StepCounts::default(),
            keys: Vec::new(),
            unstarted: Vec::new(),
            waits: None,
            fits: None,
            permit: Permit::default(),
            epoch: Epoch::default(),
            latency: Duration::ZERO,
        }
    }
}

/// What a worker does next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    /// Handle its run, which has this length. Read the clock after every `stride` handlers.
    Run { length: usize, stride: u32, watched: bool },
    /// Let other tasks run, and ask again.
    Yield,
    /// Wait to be woken.
    Park,
}

/// What the watchdog finds.
pub(super) enum Inspection<I, U> {
    /// A handler of this run blocks its thread.
    BlockedHandler(Arc<SharedRun<I, U>>),
    /// So does a node that a worker has lent its thread to.
    BlockedNode,
    /// Runs come and go.
    Busy,
    /// There are none, and it is woken before the next.
    Quiet,
}

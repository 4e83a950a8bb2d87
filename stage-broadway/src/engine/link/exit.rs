use super::job::{Job, Tag};
use crate::Outcome;
use stage_core::host::Receipt;
use std::{mem, sync::Arc};

/// Where a step or a batcher leaves what it is done with: messages, or parts of them.
pub(crate) trait Exit<T>: Send + Sync {
    /// False if each message whose lease is held may go on.
    fn has_exceptions(&self) -> bool;

    fn eligibility(&self, receipt: &Receipt, tag: Tag) -> Eligibility;

    /// Takes those that have succeeded.
    fn succeed(&self, jobs: &mut Vec<Job<T>>);

    /// Takes them whatever became of them. Those of one key must be in order.
    fn conclude(&self, jobs: Vec<(Job<T>, Outcome)>);

    /// Takes those of a task that was cancelled.
    fn abandon(&self, jobs: Vec<Job<T>>);
}

/// Whether a message may be started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Eligibility {
    Eligible,
    /// It goes back instead.
    Withdrawn,
    /// It waits, since an earlier message of its key is failing and may go back.
    Suspended,
}

/// Messages in a task's care. If the task is cancelled, they are handed back.
pub(crate) struct Held<T> {
    pub(crate) jobs: Vec<Job<T>>,
    exit: Arc<dyn Exit<T>>,
}

impl<T> Held<T> {
    pub(crate) fn new(exit: &Arc<dyn Exit<T>>, jobs: Vec<Job<T>>) -> Self {
        Self { jobs, exit: exit.clone() }
    }
}

impl<T> Drop for Held<T> {
    fn drop(&mut self) {
        if !self.jobs.is_empty() {
            self.exit.abandon(mem::take(&mut self.jobs));
        }
    }
}

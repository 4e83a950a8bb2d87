//! The soloist's way through the ready queue.
//!
//! It swaps each message that has succeeded with the next ready one, and does no more. So the
//! successes gather at the front of the queue, in order, and the rest stays where any worker can be
//! given it. Whoever else takes the lock first books them all, in one go.

use super::{Job, State};
use crate::Outcome;
use stage_core::__private::move_all;
use std::mem;

/// The successes at the front of the ready queue.
pub(crate) struct Sprint<T, U> {
    count: usize,
    /// Where they go, if not to their settler, and their outputs for that.
    batcher: Option<usize>,
    outputs: Vec<U>,
    /// An empty buffer.
    spare: Vec<Job<T>>,
}

impl<T, U> Default for Sprint<T, U> {
    fn default() -> Self {
        Self { count: 0, batcher: None, outputs: Vec::new(), spare: Vec::new() }
    }
}

impl<T, U> State<T, U> {
    /// Takes `job` as a success and puts the next in its place, if nothing speaks against either.
    /// An output for the batcher must follow.
    #[inline(always)]
    pub(crate) fn sprint(
        &mut self,
        worker: usize,
        job: &mut Job<T>,
        batcher: Option<usize>,
    ) -> bool {
        let (sprint, crew) = (&mut self.sprint, &self.crew);
        let free = crew.soloist == Some(worker) && crew.busy <= crew.concurrency;
        if !free
            || self.burst.is_some()
            || self.phase.cut_off
            || sprint.count > 0 && sprint.batcher != batcher
        {
            return false;
        }
        let Some(next) =
            self.schedule.unrecalled(sprint.count).filter(|next| !next.message.is_lost())
        else {
            return false;
        };
        mem::swap(job, next);
        sprint.count += 1;
        sprint.batcher = batcher;
        true
    }

    #[inline(always)]
    pub(crate) fn add_sprint_output(&mut self, output: U) {
        self.sprint.outputs.push(output);
    }

    /// Must come before any other use of the state.
    #[inline]
    pub(crate) fn end_sprint(&mut self) {
        if self.sprint.count > 0 {
            self.book_sprint();
        }
    }

    fn book_sprint(&mut self) {
        let (count, mut jobs) =
            (mem::take(&mut self.sprint.count), mem::take(&mut self.sprint.spare));
        self.schedule.pop_many(count, &mut jobs);
        self.crew.started += count as u64;
        let keyed = self.schedule.keys() > 0;
        if let Some(batcher) = self.sprint.batcher {
            if keyed {
                jobs.iter().for_each(|job| self.schedule.unlock(job.tag));
            }
            let tray = &mut self.trays[batcher];
            move_all(&mut jobs, &mut tray.jobs);
            move_all(&mut self.sprint.outputs, &mut tray.outputs);
            tray.held += count;
            tray.bell.ring(&mut self.wakers);
            self.left_processors(count);
        } else if !keyed && self.queue_successes(&mut jobs) {
            self.left_processors(count);
        } else {
            jobs.drain(..).for_each(|job| self.conclude(&mut Some(job), Outcome::Succeeded));
        }
        self.sprint.spare = jobs;
    }
}

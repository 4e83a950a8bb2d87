//! The soloist's way through the ready queue.
//!
//! It swaps each message that has succeeded with the next ready one, and does no more. So the
//! successes gather at the front of the queue, in order, and the rest stays where any worker can be
//! given it. Whoever else takes the lock first ends the sprint, and books them all in one go.

use super::{Job, State};
use crate::Outcome;
use stage_core::__private::move_all;
use std::mem;

impl<T, U> State<T, U> {
    /// Lets a worker sprint, if it is the soloist and no ready message needs a closer look. Only a
    /// change of the state could undo that, and any change ends the sprint.
    #[inline]
    pub(crate) fn begin_sprint(&mut self, worker: usize) -> bool {
        let crew = &self.crew;
        let begins = crew.soloist == Some(worker)
            && crew.busy <= crew.concurrency
            && self.burst.is_none()
            && !self.phase.cut_off
            && !self.schedule.has_recalls();
        self.sprint.runner = if begins { worker } else { usize::MAX };
        begins
    }

    /// Takes `job` as a success and puts the next in its place, if the sprint goes on. An output
    /// for the batcher must follow.
    #[inline(always)]
    pub(crate) fn sprint(&mut self, worker: usize, job: &mut Job<T>, route: Option<usize>) -> bool {
        let sprint = &mut self.sprint;
        if sprint.runner != worker {
            return false;
        }
        if let Some(batcher) = route {
            if sprint.count > 0 && sprint.batcher != route {
                return false;
            }
            sprint.batcher = Some(batcher);
        }
        let Some(next) = self.schedule.peek_at(sprint.count) else { return false };
        if !next.message.receipt().is_sound() {
            return false;
        }
        mem::swap(job, next);
        sprint.count += 1;
        true
    }

    #[inline(always)]
    pub(crate) fn add_sprint_output(&mut self, output: U) {
        self.sprint.outputs.push(output);
    }

    /// Must come before any other use of the state.
    #[inline]
    pub(crate) fn end_sprint(&mut self) {
        self.sprint.runner = usize::MAX;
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
            self.reached_batcher(batcher, count);
        } else if !keyed && self.queue_successes(&mut jobs) {
            self.left_processors(count);
        } else {
            jobs.drain(..).for_each(|job| self.conclude(job, Outcome::Succeeded));
        }
        self.sprint.spare = jobs;
    }
}

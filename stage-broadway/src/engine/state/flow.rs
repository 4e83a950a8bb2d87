//! The moves of a message, from its arrival to its settler.

use super::{Arrival, Job, Lane, State, Tag};
use crate::{Failure, FailureKind, Message, Outcome, StageError};
use smallvec::SmallVec;
use stage_core::{
    __private::{Tally, move_all},
    RateLimiter,
};
use std::vec;
use tokio::time::Instant;

/// The runs of messages that arrived together: the arrival and the length of each.
#[inline]
fn runs<T>(mut jobs: &[Job<T>]) -> SmallVec<[(u32, usize); 8]> {
    let mut runs = SmallVec::new();
    while let Some(arrival) = jobs.first().map(|job| job.tag.arrival) {
        let length = jobs.iter().take_while(|job| job.tag.arrival == arrival).count();
        runs.push((arrival, length));
        jobs = &jobs[length..];
    }
    runs
}

fn can_go_back<T>(message: &mut Message<T>) -> bool {
    message.receipt().goes_back(&Outcome::Released)
}

impl<T, U> State<T, U> {
    /// Takes in the first `count` messages of one source, and the hashes of their order keys if any
    /// has one.
    #[inline]
    pub(crate) fn admit(
        &mut self,
        lane: usize,
        now: Instant,
        messages: &mut vec::IntoIter<Message<T>>,
        count: usize,
        keys: &[Option<u64>],
    ) {
        let arrival = self.arrivals.insert(Arrival { at: now, lane, left: count }) as u32;
        if self.unsettled == 0 {
            self.last_progress = now;
        }
        self.report.received += count as u64;
        self.unsettled += count;
        self.processing += count;
        if let Some(unprepared) = &mut self.unprepared {
            let mut keys = keys.iter().copied();
            let enter =
                |message| Job { message, tag: self.schedule.enter(keys.next().flatten(), arrival) };
            unprepared.extend(messages.take(count).map(enter));
            self.preparing += count;
            return self.bells.prepare.ring(&mut self.wakers);
        }
        if keys.is_empty() {
            self.schedule.enter_unkeyed(messages, count, arrival);
        } else {
            for (index, (&key, message)) in keys.iter().zip(messages).enumerate() {
                if index % 64 == 0 {
                    self.schedule.expect(&keys[index..keys.len().min(index + 64)]);
                }
                let tag = self.schedule.enter(key, arrival);
                self.schedule.enqueue(Job { message, tag });
            }
        }
        self.call_workers();
    }

    /// Sees to it that no ready message waits beside an idle worker. True if it called one.
    #[inline]
    pub(crate) fn call_workers(&mut self) -> bool {
        let calls = self.crew.soloist.is_none()
            && !self.throttled
            && self.crew.call(self.schedule.ready(), &mut self.wakers);
        if calls && self.crew.vacancies > 0 {
            self.ring_supervisor();
        }
        calls
    }

    /// Gives a worker its next message, if one may start.
    #[inline]
    pub(crate) fn start_next(
        &mut self,
        worker: usize,
        limiter: &RateLimiter,
        slot: &mut Option<Job<T>>,
    ) -> bool {
        let crew = &self.crew;
        if crew.busy >= crew.concurrency || crew.soloist.is_some_and(|id| id != worker) {
            return false;
        }
        let Some(next) = self.schedule.peek_at(0) else { return false };
        let (tag, lost) = (next.tag, next.message.is_lost());
        let plain = !lost && !self.schedule.is_recalled(tag);
        if !(plain && self.burst.is_none() && !self.phase.cut_off || self.clear_way(limiter)) {
            return false;
        }
        self.crew.busy += 1;
        self.crew.started += 1;
        *slot = self.schedule.pop();
        true
    }

    /// Hands back the ready messages that must not start, and gets a permit for the next.
    #[inline(never)]
    fn clear_way(&mut self, limiter: &RateLimiter) -> bool {
        while let Some(next) = self.schedule.peek_at(0).filter(|_| !self.phase.cut_off) {
            let (tag, lost) = (next.tag, next.message.is_lost());
            let returnable = can_go_back(&mut next.message);
            if !(lost || returnable && self.schedule.is_recalled(tag)) {
                if self.burst.is_none() {
                    return true;
                }
                if limiter.try_acquire(1) == 1 {
                    self.ring_intake();
                    return true;
                }
                if !(returnable && self.phase.impatient) {
                    self.throttled = true;
                    self.ring_supervisor();
                    return false;
                }
            }
            if let Some(job) = self.schedule.pop() {
                self.conclude(job, Outcome::Released);
            }
        }
        false
    }

    /// Takes a message from the processors to its settler.
    pub(crate) fn conclude(&mut self, mut job: Job<T>, mut outcome: Outcome) {
        let tag = job.tag;
        let recalls = self.keep_order(&mut job.message, tag, &mut outcome);
        self.queue_for_settler(job, outcome);
        if recalls {
            self.withdraw_behind(tag);
        }
        self.schedule.unlock(tag);
        self.schedule.leave(tag);
        self.left_processors(1);
    }

    /// Takes a message from the processors to a batcher.
    #[inline]
    pub(crate) fn pass_to_batcher(&mut self, job: Job<T>, batcher: usize, output: U) {
        self.schedule.unlock(job.tag);
        let tray = &mut self.trays[batcher];
        tray.jobs.push(job);
        tray.outputs.push(output);
        self.reached_batcher(batcher, 1);
    }

    /// Counts messages that were put on a batcher's tray.
    #[inline]
    pub(super) fn reached_batcher(&mut self, batcher: usize, count: usize) {
        let tray = &mut self.trays[batcher];
        tray.held += count;
        tray.bell.ring(&mut self.wakers);
        self.left_processors(count);
    }

    /// Keeps a message for another try.
    pub(crate) fn retry_at(&mut self, job: Job<T>, due: Instant) {
        self.report.retried += 1;
        self.schedule.delay(job, due);
        self.ring_supervisor();
    }

    #[inline]
    pub(super) fn left_processors(&mut self, count: usize) {
        self.processing -= count;
        if !self.trays.is_empty() {
            self.offer_room();
            if self.processing == 0 {
                self.review_batches();
            }
        }
    }

    /// Takes a message from a batcher.
    pub(crate) fn finish(&mut self, batcher: usize, mut job: Job<T>, mut outcome: Outcome) {
        self.trays[batcher].held -= 1;
        self.keep_order(&mut job.message, job.tag, &mut outcome);
        self.schedule.leave(job.tag);
        self.queue_for_settler(job, outcome);
    }

    /// Takes the messages of a batch that has succeeded.
    pub(crate) fn finish_all(&mut self, batcher: usize, jobs: &mut Vec<Job<T>>) {
        let count = jobs.len();
        if self.queue_successes(jobs) {
            self.trays[batcher].held -= count;
        }
        jobs.drain(..).for_each(|job| self.finish(batcher, job, Outcome::Succeeded));
    }

    /// Passes messages to their settler in one move, if they have one, and none upsets an order.
    pub(super) fn queue_successes(&mut self, jobs: &mut Vec<Job<T>>) -> bool {
        let runs = runs(jobs);
        let mut lanes = runs.iter().map(|&(arrival, _)| self.arrivals[arrival as usize].lane);
        let Some(lane) = lanes.next() else { return true };
        let one_lane = lanes.all(|other| other == lane);
        let upsets_order = |job: &mut Job<T>| {
            job.tag.key().is_some()
                && (self.schedule.is_recalled(job.tag)
                    || job.message.receipt().goes_back(&Outcome::Succeeded))
        };
        let keyed = self.schedule.keys() > 0;
        if !one_lane || keyed && jobs.iter_mut().any(upsets_order) {
            return false;
        }
        if keyed {
            self.schedule.leave_all(jobs);
        }
        for &(arrival, length) in &runs {
            self.book_for_settler(arrival, length);
        }
        self.failures_in_a_row = 0;
        move_all(jobs, &mut self.lanes[lane].queue);
        true
    }

    /// Whether a message should go back instead of being started.
    #[inline]
    pub(crate) fn is_withdrawn(&self, job: &mut Job<T>) -> bool {
        job.message.is_lost() || self.schedule.is_recalled(job.tag) && can_go_back(&mut job.message)
    }

    /// Fits an outcome to its key's order. True if the message goes back, and so recalls others.
    fn keep_order(&mut self, message: &mut Message<T>, tag: Tag, outcome: &mut Outcome) -> bool {
        if tag.key().is_none() {
            return false;
        }
        // A success must not overtake an earlier message that will come again.
        if self.schedule.is_recalled(tag) && outcome.is_success() && can_go_back(message) {
            *outcome = Outcome::Released;
        }
        let recalls = message.receipt().goes_back(outcome);
        if recalls {
            self.schedule.recall(tag);
        }
        recalls
    }

    #[cold]
    fn withdraw_behind(&mut self, tag: Tag) {
        for job in self.schedule.withdraw(tag, can_go_back) {
            self.processing -= 1;
            self.schedule.leave(job.tag);
            self.queue_for_settler(job, Outcome::Released);
        }
    }

    fn queue_for_settler(&mut self, job: Job<T>, outcome: Outcome) {
        match &outcome {
            Outcome::Succeeded => self.failures_in_a_row = 0,
            Outcome::Failed(failure) => self.count_failure(failure),
            _ => {}
        }
        let lane = self.book_for_settler(job.tag.arrival, 1);
        if !outcome.is_success() {
            lane.others.push((lane.queue.len(), outcome));
        }
        lane.queue.push(job);
    }

    /// Counts messages of one arrival as being with their settler, in whose lane they must be put.
    #[inline]
    fn book_for_settler(&mut self, arrival: u32, count: usize) -> &mut Lane<T> {
        let slot = arrival as usize;
        let arrival = &mut self.arrivals[slot];
        let lane = &mut self.lanes[arrival.lane];
        arrival.left -= count;
        if arrival.left == 0 {
            lane.oldest[0] = Some(lane.oldest[0].map_or(arrival.at, |at| at.min(arrival.at)));
            self.arrivals.remove(slot);
        }
        lane.bell.ring(&mut self.wakers);
        self.settling += count;
        lane
    }

    #[cold]
    fn count_failure(&mut self, failure: &Failure) {
        self.failures_in_a_row += 1;
        if self.failures_in_a_row == self.failure_limit {
            self.fail(Failure::from(TooManyFailures(self.failure_limit, failure.clone())));
        }
    }

    /// A source that the pipeline's own deadline has cut off is not the cause of its ending.
    pub(crate) fn source_failed(&mut self, error: StageError) {
        if self.phase.stopping && error.failure().kind() == FailureKind::Timeout {
            self.report.deadline_reached = true;
        } else {
            self.fail(error.into());
        }
    }

    /// The sources have been told of these messages.
    pub(crate) fn settled(&mut self, tally: &Tally, now: Instant) {
        self.report.succeeded += tally.succeeded;
        self.report.failed += tally.failed;
        self.report.released += tally.released;
        self.report.lost_leases += tally.lost;
        self.report.ack_failures += tally.ack_failures;
        self.unsettled -= tally.total() as usize;
        self.settling -= tally.total() as usize;
        self.last_progress = now;
        self.offer_room();
        self.review_batches();
        if self.phase.input_done && self.settling == 0 {
            self.ring_supervisor();
        }
    }

    #[inline]
    fn offer_room(&mut self) {
        if self.room() >= self.least_ask() {
            self.ring_intake();
        }
    }

    /// Has open batches closed if they cannot grow: no input is coming, or they hold the budget.
    pub(crate) fn review_batches(&mut self) {
        if self.processing > 0 && !self.phase.late {
            return;
        }
        if self.flushes() {
            let open = self.trays.iter_mut().filter(|tray| tray.open > 0);
            return open.for_each(|tray| tray.bell.ring(&mut self.wakers));
        }
        let spent = self.unsettled + self.hungry_beside.unwrap_or(0) >= self.budget.total;
        if spent
            && self.unsettled == self.trays.iter().map(|tray| tray.open).sum::<usize>()
            && let Some(tray) = self.trays.iter_mut().max_by_key(|tray| tray.open)
            && tray.open > 0
        {
            tray.make_room = true;
            tray.bell.ring(&mut self.wakers);
        }
    }

    /// After the deadline: hands back every message that is not with a settler, oldest first.
    /// Gives the outputs that were left, to be dropped outside the lock.
    pub(crate) fn hand_back_all(&mut self) -> Vec<U> {
        let mut jobs = self.schedule.drain();
        jobs.append(&mut self.abandoned);
        jobs.extend(self.unprepared.iter_mut().flat_map(|jobs| jobs.drain(..)));
        let mut outputs = Vec::new();
        for tray in &mut self.trays {
            jobs.append(&mut tray.jobs);
            outputs.append(&mut tray.outputs);
            (tray.held, tray.open, tray.running) = (0, 0, 0);
        }
        jobs.sort_unstable_by_key(|job| job.tag.serial);
        for job in jobs {
            self.schedule.leave(job.tag);
            self.queue_for_settler(job, Outcome::Released);
        }
        outputs
    }
}

#[derive(Debug)]
struct TooManyFailures(u64, Failure);

impl std::fmt::Display for TooManyFailures {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self(limit, last) = self;
        write!(f, "{limit} messages in a row failed (`max_consecutive_failures`), the last: {last}")
    }
}

impl std::error::Error for TooManyFailures {}

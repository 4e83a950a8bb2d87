//! The moves of a message, from its arrival to its settler.

use super::{Arrival, Job, State, Tag};
use crate::{Failure, FailureKind, Message, Outcome, StageError};
use stage_core::{__private::Tally, RateLimiter};
use tokio::time::Instant;

/// What a worker has made of a message.
pub(crate) enum Verdict<U> {
    Finish(Outcome),
    Batch(usize, U),
    Retry(Box<Instant>),
}

fn can_go_back<T>(message: &mut Message<T>) -> bool {
    message.receipt().goes_back(&Outcome::Released)
}

impl<T, U> State<T, U> {
    /// Takes in messages of one source, each with the hash of its order key.
    #[inline]
    pub(crate) fn admit(
        &mut self,
        lane: usize,
        now: Instant,
        messages: impl ExactSizeIterator<Item = (Message<T>, Option<u64>)>,
    ) {
        let count = messages.len();
        let arrival = self.arrivals.insert(Arrival { at: now, lane, left: count }) as u32;
        if self.unsettled == 0 {
            self.last_progress = now;
        }
        self.report.received += count as u64;
        self.unsettled += count;
        self.processing += count;
        if let Some(unprepared) = &mut self.unprepared {
            let enter = |(message, key)| Job { message, tag: self.schedule.enter(key, arrival) };
            unprepared.extend(messages.map(enter));
            self.preparing += count;
            return self.bells.prepare.ring(&mut self.wakers);
        }
        for (message, key) in messages {
            let tag = self.schedule.enter(key, arrival);
            self.schedule.enqueue(Job { message, tag });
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
    pub(crate) fn start_next(&mut self, worker: usize, limiter: &RateLimiter) -> Option<Job<T>> {
        let crew = &self.crew;
        if crew.busy >= crew.concurrency || crew.soloist.is_some_and(|id| id != worker) {
            return None;
        }
        let next = self.schedule.peek()?;
        let plain = next.tag.key().is_none() && !next.message.is_lost();
        if !(plain && self.burst.is_none() && !self.phase.cut_off || self.clear_way(limiter)) {
            return None;
        }
        self.crew.busy += 1;
        self.crew.started += 1;
        self.schedule.pop()
    }

    /// Hands back the ready messages that must not start, and gets a permit for the next.
    fn clear_way(&mut self, limiter: &RateLimiter) -> bool {
        while let Some(next) = self.schedule.peek().filter(|_| !self.phase.cut_off) {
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
                self.conclude(job, Verdict::Finish(Outcome::Released));
            }
        }
        false
    }

    /// Takes a message from the processors, or keeps it for another try.
    #[inline]
    pub(crate) fn conclude(&mut self, job: Job<T>, verdict: Verdict<U>) {
        let tag = job.tag;
        match verdict {
            Verdict::Finish(outcome) => {
                if self.send_off(job, outcome) {
                    self.withdraw_behind(tag);
                }
                self.schedule.unlock(tag);
                self.schedule.leave(tag);
            }
            Verdict::Batch(batcher, output) => {
                self.schedule.unlock(tag);
                let tray = &mut self.trays[batcher];
                tray.inbox.push((job, output));
                tray.held += 1;
                tray.bell.ring(&mut self.wakers);
            }
            Verdict::Retry(due) => {
                self.report.retried += 1;
                self.schedule.delay(job, *due);
                return self.ring_supervisor();
            }
        }
        self.processing -= 1;
        if !self.trays.is_empty() {
            self.offer_room();
            if self.processing == 0 {
                self.review_batches();
            }
        }
    }

    /// Takes a message from a batcher.
    #[inline]
    pub(crate) fn finish(&mut self, batcher: usize, job: Job<T>, outcome: Outcome) {
        let tag = job.tag;
        self.trays[batcher].held -= 1;
        self.send_off(job, outcome);
        self.schedule.leave(tag);
    }

    /// Whether a message should go back instead of being started.
    pub(crate) fn is_withdrawn(&self, job: &mut Job<T>) -> bool {
        job.message.is_lost() || self.schedule.is_recalled(job.tag) && can_go_back(&mut job.message)
    }

    /// Passes a message to its settler. True if it goes back, and so recalls others of its key.
    #[inline]
    fn send_off(&mut self, mut job: Job<T>, mut outcome: Outcome) -> bool {
        let mut recalls = false;
        if job.tag.key().is_some() {
            // A success must not overtake an earlier message that will come again.
            let overtakes = self.schedule.is_recalled(job.tag) && outcome.is_success();
            if overtakes && can_go_back(&mut job.message) {
                outcome = Outcome::Released;
            }
            recalls = job.message.receipt().goes_back(&outcome);
            if recalls {
                self.schedule.recall(job.tag);
            }
        }
        self.queue_for_settler(job, outcome);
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

    #[inline]
    fn queue_for_settler(&mut self, job: Job<T>, outcome: Outcome) {
        match &outcome {
            Outcome::Succeeded => self.failures_in_a_row = 0,
            Outcome::Failed(failure) => self.count_failure(failure),
            _ => {}
        }
        let slot = job.tag.arrival as usize;
        let arrival = &mut self.arrivals[slot];
        let lane = &mut self.lanes[arrival.lane];
        arrival.left -= 1;
        if arrival.left == 0 {
            lane.oldest[0] = Some(lane.oldest[0].map_or(arrival.at, |at| at.min(arrival.at)));
            self.arrivals.remove(slot);
        }
        lane.queue.push((job.message, outcome));
        lane.bell.ring(&mut self.wakers);
        self.settling += 1;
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
            for (job, output) in tray.inbox.drain(..) {
                jobs.push(job);
                outputs.push(output);
            }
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

use super::settle::{Finished, Settle};
use crate::engine::{
    meters::{Counter, Histogram, Meters},
    room::Budget,
};
use futures::{StreamExt, stream::FuturesUnordered};
use stage_core::host::{BulkSettlement, Receipt, Tally, requeue_task};
use std::{future::poll_fn, mem, sync::Arc, task::Poll};
use tokio::time::Instant;

/// Handlers that wait tend to finish in waves. After a round with less than this fraction of the
/// steps' messages, the settler lets the tasks that are already woken run first. A wave then makes
/// one round instead of one per message.
const SMALL_ROUND: usize = 32;

/// The series that all settlers of a pipeline write to.
pub(crate) struct SettleMeters {
    succeeded: Counter,
    failed: Counter,
    pub(crate) released: Counter,
    ack_failures: Counter,
    pub(crate) lost_leases: Counter,
    duration: Histogram,
}

impl SettleMeters {
    pub(crate) fn new(meters: &Meters) -> Self {
        let counter = |name, help| meters.counter(name, help);
        Self {
            succeeded: counter("stage_messages_succeeded_total", "Messages handled and settled"),
            failed: counter("stage_messages_failed_total", "Messages that failed for good"),
            released: counter(
                "stage_messages_released_total",
                "Messages handed back through no fault of theirs",
            ),
            ack_failures: counter(
                "stage_ack_failures_total",
                "Messages whose source could not be told",
            ),
            lost_leases: counter("stage_lost_leases_total", "Messages that their source took back"),
            duration: meters.histogram("stage_ack_duration_seconds", "Time in an acknowledger"),
        }
    }

    fn count(&self, tally: &Tally) {
        let counts = [
            (&self.succeeded, tally.succeeded),
            (&self.failed, tally.failed),
            (&self.released, tally.released),
            (&self.ack_failures, tally.ack_failures),
            (&self.lost_leases, tally.lost),
        ];
        counts.into_iter().filter(|it| it.1 > 0).for_each(|(counter, n)| counter.increment(n));
    }
}

/// Tells one source what became of its messages, until no more will come.
pub(crate) async fn run_settler<T: Send>(
    source: usize,
    settle: Arc<Settle<T>>,
    budget: Arc<Budget>,
    meters: Arc<SettleMeters>,
) {
    let new_round = || Settling {
        settle: &*settle,
        budget: &budget,
        meters: &meters,
        settlement: BulkSettlement::default(),
        arrivals: Vec::new(),
        keys: Vec::new(),
        returning: Vec::new(),
        source,
    };
    let (mut round, mut finished) = (new_round(), Finished::default());
    // Rounds that the next need not wait for.
    let mut overlapping = FuturesUnordered::new();
    loop {
        let more = poll_fn(|cx| {
            while !overlapping.is_empty() && overlapping.poll_next_unpin(cx).is_ready() {}
            match settle.poll_take(cx, source, &mut finished) {
                Poll::Ready(false) if !overlapping.is_empty() => Poll::Pending,
                taken => taken,
            }
        });
        if !more.await {
            return;
        }
        round.fill(&mut finished);
        if round.settlement.may_overlap() {
            let mut round = mem::replace(&mut round, new_round());
            overlapping.push(async move { _ = round.deliver().await });
        } else if round.deliver().await {
            requeue_task().await;
        }
    }
}

/// Messages that their source is told of together.
struct Settling<'a, T: Send> {
    settle: &'a Settle<T>,
    budget: &'a Budget,
    meters: &'a SettleMeters,
    settlement: BulkSettlement,
    /// What the intake needs of their tags: how many are of each arrival, and their keys.
    arrivals: Vec<(u32, usize)>,
    keys: Vec<u32>,
    /// The keys of those that go back.
    returning: Vec<u32>,
    source: usize,
}

impl<T: Send> Settling<'_, T> {
    fn fill(&mut self, Finished { jobs, others }: &mut Finished<T>) {
        for same in jobs.chunk_by(|a, b| a.tag.arrival == b.tag.arrival) {
            self.arrivals.push((same[0].tag.arrival, same.len()));
        }
        if self.settle.order().is_in_use() {
            self.keys.extend(jobs.iter().filter_map(|job| job.tag.key()));
            let returning = jobs.iter().filter(|job| job.tag.is_returning());
            self.returning.extend(returning.filter_map(|job| job.tag.key()));
            self.settle.order().begin_telling(self.source, &self.returning);
        }
        let others = others.drain(..).map(|(place, outcome)| (place, Some(outcome)));
        let mut next = 0;
        for (place, outcome) in others.chain([(jobs.len(), None)]) {
            self.settlement
                .add_successes(&mut jobs[next..place], |job| Receipt::of_mut(&mut job.message));
            if let Some(outcome) = outcome {
                self.settlement.add(Receipt::of_mut(&mut jobs[place].message), outcome);
            }
            next = place + 1;
        }
        // Only the user's data can panic when it is dropped.
        if mem::needs_drop::<T>() { jobs.clear() } else { Vec::clear(jobs) }
    }

    /// True if the round was small.
    async fn deliver(&mut self) -> bool {
        let began = Instant::now();
        let tally = self.settlement.deliver().await;
        let now = Instant::now();
        self.meters.duration.record(now - began);
        tally.total() as usize * SMALL_ROUND <= self.return_room(&tally, now)
    }

    /// Gives how many messages are still in the steps.
    fn return_room(&mut self, tally: &Tally, now: Instant) -> usize {
        if !self.keys.is_empty() {
            self.settle.order().end_telling(self.source, &self.returning);
            self.settle.order().leave(&self.keys);
            self.returning.clear();
            self.keys.clear();
        }
        self.meters.count(tally);
        let in_steps = self.budget.settle(self.source, tally, &self.arrivals, now);
        self.arrivals.clear();
        in_steps
    }
}

impl<T: Send> Drop for Settling<'_, T> {
    /// An acknowledger that is cut off counts as having failed.
    fn drop(&mut self) {
        if !self.arrivals.is_empty() {
            let mut tally = self.settlement.tally().clone();
            tally.ack_failures = tally.total();
            self.return_room(&tally, Instant::now());
        }
    }
}

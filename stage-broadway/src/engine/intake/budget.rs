use super::{Part, limits::Limits};
use crate::{
    Report,
    config::Config,
    engine::{
        meters::{Counter, Gauge, Meters},
        tasks::{Waiter, wake},
    },
};
use parking_lot::Mutex;
use slab::Slab;
use smallvec::SmallVec;
use stage_core::host::Tally;
use std::{
    sync::Arc,
    task::{Context, Waker},
    time::Duration,
};
use tokio::time::Instant;

/// When batches are closed to make room, at least this fraction of the budget is freed, so that
/// thousands of small ones do not go one at a time.
const ROOM_FRACTION: usize = 16;

/// Counts the messages in flight. It holds none of them.
pub(crate) struct Budget {
    counts: Mutex<Counts>,
    parts: Vec<Arc<Part>>,
    sources: usize,
    received: Counter,
    in_flight: Gauge,
    limit: Gauge,
}

struct Counts {
    limits: Limits,
    /// Without `max_in_flight`, the limits can shrink while sources still owe what they were asked.
    resizes: bool,
    report: Report,
    /// Received and not yet settled; of those, in any step, and in the first or in `prepare`.
    unsettled: usize,
    in_steps: usize,
    in_first: usize,
    /// Pushed and not yet received.
    pushed: usize,
    /// By batcher, the messages in its open batches, and its task.
    batchers: Vec<(usize, Waiter)>,
    /// If a source waits to be asked, how many messages the others have been asked for.
    owed_by_others: Option<usize>,
    /// Open batches need not wait for more input.
    hurried: bool,
    /// The pipeline has ended, and every message counts as released.
    written_off: bool,
    /// When messages were received together, and how many of them are unsettled.
    arrivals: Slab<(Instant, usize)>,
    last_progress: Instant,
    intake: Waiter,
}

/// What the intake may do in one round. Only it uses up room, so this holds without the lock.
pub(super) struct Room {
    pub(super) free: usize,
    /// Room that no source has been asked to fill.
    pub(super) unclaimed: usize,
    pub(super) per_source: usize,
    pub(super) least_ask: usize,
    /// The last progress, while there is work.
    pub(super) waiting_since: Option<Instant>,
}

/// Why open batches cannot grow.
pub(crate) enum EarlyClose {
    /// Nothing is on its way to them.
    Flush,
    /// They hold the whole budget. This many messages should go.
    MakeRoom(usize),
}

/// A snapshot.
pub(crate) struct Usage {
    pub(crate) report: Report,
    pub(crate) total: usize,
    pub(crate) unsettled: usize,
    pub(crate) in_steps: usize,
    pub(crate) in_first: usize,
    pub(crate) oldest: Option<Instant>,
    pub(crate) last_progress: Instant,
}

type Wakers = SmallVec<[Waker; 2]>;

impl Budget {
    pub(crate) fn new(config: &Config, sources: usize, meters: &Meters) -> Self {
        let counts = Counts {
            limits: Limits::new(config, sources),
            resizes: config.max_in_flight.is_none(),
            report: Report::default(),
            unsettled: 0,
            in_steps: 0,
            in_first: 0,
            pushed: 0,
            batchers: config.batchers.iter().map(|_| Default::default()).collect(),
            owed_by_others: None,
            hurried: false,
            written_off: false,
            arrivals: Slab::new(),
            last_progress: Instant::now(),
            intake: Waiter::default(),
        };
        let budget = Self {
            counts: Mutex::new(counts),
            parts: config.steps.iter().map(|_| Arc::default()).collect(),
            sources,
            received: meters
                .counter("stage_messages_received_total", "Messages taken from the sources"),
            in_flight: meters
                .gauge("stage_messages_in_flight", "Messages received and not yet settled"),
            limit: meters.gauge("stage_messages_in_flight_limit", "The budget, max_in_flight"),
        };
        budget.resize(config);
        budget
    }

    pub(crate) fn part(&self, step: usize) -> Option<Arc<Part>> {
        self.parts.get(step).cloned()
    }

    /// Makes a change that may free room, or leave open batches unable to grow.
    #[inline]
    fn update(&self, change: impl FnOnce(&mut Counts)) {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        change(&mut counts);
        counts.review_batches(&mut wakers);
        if counts.room() >= counts.least_ask(&self.parts[0]) {
            wakers.extend(counts.intake.take());
        }
        drop(counts);
        wake(wakers);
    }

    /// Follows a change of a step's concurrency or rate limit.
    pub(crate) fn resize(&self, config: &Config) {
        let limits = Limits::new(config, self.sources);
        self.limit.set(limits.total as f64);
        self.parts.iter().zip(&limits.parts).for_each(|(part, &limit)| part.set_limit(limit));
        self.update(|counts| counts.limits = limits);
    }

    /// Plans a round of the intake, from what each live source owes. It is woken for the next.
    pub(super) fn room(
        &self,
        cx: &Context<'_>,
        paused: bool,
        owed: impl Iterator<Item = usize>,
    ) -> Room {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        counts.intake.register(cx);
        let Limits { per_source, burst, .. } = counts.limits;
        // Asks cannot be taken back. After the default budget has shrunk, those of idle sources
        // must not keep a busy one from being asked.
        let counted = match counts.resizes {
            _ if counts.limits.parts[0] < self.sources => 0,
            true => per_source,
            false => usize::MAX,
        };
        let (owed, unasked) =
            owed.fold((0, false), |(sum, any), owed| (sum + owed.min(counted), any || owed == 0));
        counts.owed_by_others = (unasked && !paused).then_some(owed);
        counts.review_batches(&mut wakers);

        let (first, free) = (&self.parts[0], if paused { 0 } else { counts.room() });
        // Under a rate limit, no more is fetched than can start at once.
        let waiting = || first.ready() + counts.in_first.saturating_sub(first.held());
        let room = Room {
            free,
            unclaimed: free.saturating_sub(owed),
            per_source: burst.map_or(per_source, |it| per_source.min(it.saturating_sub(waiting()))),
            least_ask: counts.least_ask(first),
            waiting_since: (counts.unsettled > 0).then_some(counts.last_progress),
        };
        drop(counts);
        wake(wakers);
        room
    }

    /// A message was pushed, and waits for the intake.
    pub(super) fn expect_push(&self) {
        self.counts.lock().pushed += 1;
    }

    /// Takes in messages of one source. Gives the number of their arrival.
    pub(super) fn receive(&self, source: usize, count: usize) -> u32 {
        self.received.increment(count as u64);
        let now = Instant::now();
        let mut counts = self.counts.lock();
        if counts.unsettled == 0 {
            counts.last_progress = now;
        }
        if source == self.sources {
            counts.pushed -= count;
        }
        counts.report.received += count as u64;
        counts.in_steps += count;
        counts.in_first += count;
        if counts.written_off {
            counts.report.released += count as u64;
            return 0;
        }
        counts.unsettled += count;
        self.in_flight.set(counts.unsettled as f64);
        counts.arrivals.insert((now, count)) as u32
    }

    /// Messages have left the first step, and messages have left the steps altogether.
    #[inline]
    pub(crate) fn leave_steps(&self, first: usize, all: usize) {
        self.update(|counts| {
            counts.in_first -= first;
            counts.in_steps -= all;
        });
    }

    pub(crate) fn count_retries(&self, count: usize) {
        self.counts.lock().report.retried += count as u64;
    }

    /// Tells how many messages a batcher has in open batches, and asks whether they can grow. Its
    /// task is woken when they no longer can.
    pub(crate) fn early_close(
        &self,
        cx: &Context<'_>,
        batcher: usize,
        open: usize,
    ) -> Option<EarlyClose> {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        counts.batchers[batcher].0 = open;
        let close = counts.early_close(batcher);
        if close.is_none() {
            counts.review_batches(&mut wakers);
            counts.batchers[batcher].1.register(cx);
        }
        drop(counts);
        wake(wakers);
        close
    }

    /// While this is set, open batches close whenever the steps are empty.
    pub(crate) fn set_hurried(&self, hurried: bool) {
        self.update(|counts| counts.hurried = hurried);
    }

    /// Waiting for a batch to close is no stall, so the watch for one starts afresh when it has.
    pub(crate) fn restart_stall_clock(&self, now: Instant, stall_timeout: Duration) {
        let mut counts = self.counts.lock();
        let before = std::mem::replace(&mut counts.last_progress, now);
        let intake = (now - before >= stall_timeout).then(|| counts.intake.take());
        drop(counts);
        wake(intake.flatten());
    }

    /// Returns the room of messages whose source has been told. `arrivals` has how many there were
    /// of each. Gives how many are still in the steps.
    pub(crate) fn settle(&self, tally: &Tally, arrivals: &[(u32, usize)], now: Instant) -> usize {
        let mut in_steps = 0;
        self.update(|counts| {
            in_steps = counts.in_steps;
            if counts.written_off {
                return;
            }
            for &(arrival, count) in arrivals {
                let left = &mut counts.arrivals[arrival as usize].1;
                *left -= count;
                if *left == 0 {
                    counts.arrivals.remove(arrival as usize);
                }
            }
            let report = &mut counts.report;
            report.succeeded += tally.succeeded;
            report.failed += tally.failed;
            report.released += tally.released;
            report.lost_leases += tally.lost;
            report.ack_failures += tally.ack_failures;
            counts.unsettled -= tally.total() as usize;
            counts.last_progress = now;
            self.in_flight.set(counts.unsettled as f64);
        });
        in_steps
    }

    /// At the very end, counts what is still unsettled as released, and gives its number. Those
    /// messages are dropped, which requeues them.
    pub(crate) fn write_off(&self) -> usize {
        let mut counts = self.counts.lock();
        let rest = std::mem::take(&mut counts.unsettled);
        counts.report.released += rest as u64;
        counts.arrivals.clear();
        counts.written_off = true;
        self.in_flight.set(0.0);
        rest
    }

    pub(crate) fn usage(&self) -> Usage {
        let counts = self.counts.lock();
        Usage {
            report: counts.report.clone(),
            total: counts.limits.total,
            unsettled: counts.unsettled,
            in_steps: counts.in_steps.min(counts.unsettled),
            in_first: counts.in_first.min(counts.unsettled),
            oldest: counts.arrivals.iter().map(|(_, &(at, _))| at).min(),
            last_progress: counts.last_progress,
        }
    }
}

impl Counts {
    /// How many more messages may be received.
    #[inline]
    fn room(&self) -> usize {
        let Limits { total, steps, ref parts, .. } = self.limits;
        let in_steps = steps.saturating_sub(self.in_steps);
        total
            .saturating_sub(self.unsettled)
            .min(in_steps)
            .min(parts[0].saturating_sub(self.in_first))
    }

    /// The smallest ask that is worth a trip to a source: any while the workers are short of work.
    #[inline]
    fn least_ask(&self, first: &Part) -> usize {
        let Limits { per_source, workers, burst, .. } = self.limits;
        if first.ready() < workers || burst.is_some() { 1 } else { per_source.div_ceil(2) }
    }

    #[inline]
    fn may_close_early(&self) -> bool {
        self.in_steps == 0 && (self.hurried || self.is_spent())
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.unsettled + self.owed_by_others.unwrap_or(0) >= self.limits.total
    }

    fn early_close(&self, batcher: usize) -> Option<EarlyClose> {
        if !self.may_close_early() || self.batchers[batcher].0 == 0 {
            return None;
        }
        if self.hurried && self.pushed == 0 {
            return Some(EarlyClose::Flush);
        }
        let open = || self.batchers.iter().map(|&(open, _)| open);
        let fullest = open().enumerate().max_by_key(|&(_, open)| open)?.0;
        (fullest == batcher && self.is_spent() && open().sum::<usize>() == self.unsettled)
            .then_some(EarlyClose::MakeRoom(self.limits.total / ROOM_FRACTION))
    }

    #[inline]
    fn review_batches(&mut self, wakers: &mut Wakers) {
        if self.may_close_early() {
            for batcher in 0..self.batchers.len() {
                if self.early_close(batcher).is_some() {
                    wakers.extend(self.batchers[batcher].1.take());
                }
            }
        }
    }
}

use super::{Quota, limits::Limits};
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
    quotas: Vec<Arc<Quota>>,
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
    /// Of the unsettled, those that wait for their parts.
    in_parts: usize,
    levels: Vec<Level>,
    batchers: Vec<BatcherLoad>,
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

/// The parts between one flatten and the next, and their copies.
#[derive(Default)]
struct Level {
    parts: usize,
    /// The flatten that draws them waits for room.
    blocked: bool,
    flatten: Waiter,
}

#[derive(Default)]
struct BatcherLoad {
    level: usize,
    /// The items in its open batches, and in its closed ones.
    open: usize,
    closed: usize,
    task: Waiter,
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
    pub(crate) in_parts: usize,
    /// By level, how many parts there are, and may be.
    pub(crate) levels: Vec<(usize, usize)>,
    pub(crate) oldest: Option<Instant>,
    pub(crate) last_progress: Instant,
}

type Wakers = SmallVec<[Waker; 2]>;

impl Budget {
    pub(crate) fn new(config: &Config, sources: usize, meters: &Meters) -> Self {
        let limits = Limits::new(config, sources);
        let quotas = limits.quotas.iter().map(|_| Arc::default()).collect();
        let load = |index| BatcherLoad { level: config.batcher_level(index), ..Default::default() };
        let counts = Counts {
            levels: limits.levels.iter().map(|_| Level::default()).collect(),
            limits,
            resizes: config.max_in_flight.is_none(),
            report: Report::default(),
            unsettled: 0,
            in_steps: 0,
            in_first: 0,
            pushed: 0,
            in_parts: 0,
            batchers: (0..config.batchers.len()).map(load).collect(),
            owed_by_others: None,
            hurried: false,
            written_off: false,
            arrivals: Slab::new(),
            last_progress: Instant::now(),
            intake: Waiter::default(),
        };
        let budget = Self {
            counts: Mutex::new(counts),
            quotas,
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

    /// Those of the steps come first, then those of the flattens, and last the stream's.
    pub(crate) fn quota(&self, index: usize) -> Arc<Quota> {
        self.quotas[index].clone()
    }

    /// Makes a change that may free room, or leave open batches unable to grow.
    #[inline]
    fn update(&self, change: impl FnOnce(&mut Counts)) {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        change(&mut counts);
        counts.review_levels(&mut wakers);
        counts.review_batches(&mut wakers);
        if counts.room() >= counts.least_ask(&self.quotas[0]) {
            wakers.extend(counts.intake.take());
        }
        drop(counts);
        wake(wakers);
    }

    /// Follows a change of a step's concurrency or rate limit.
    pub(crate) fn resize(&self, config: &Config) {
        let limits = Limits::new(config, self.sources);
        self.limit.set(limits.total as f64);
        self.quotas.iter().zip(&limits.quotas).for_each(|(quota, &limit)| quota.set_limit(limit));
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
            _ if counts.limits.quotas[0] < self.sources => 0,
            true => per_source,
            false => usize::MAX,
        };
        let (owed, unasked) =
            owed.fold((0, false), |(sum, any), owed| (sum + owed.min(counted), any || owed == 0));
        counts.owed_by_others = (unasked && !paused).then_some(owed);
        counts.review_batches(&mut wakers);

        let (first, free) = (&self.quotas[0], if paused { 0 } else { counts.room() });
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

    /// Messages have left the steps, and a part of level 0 goes on for each.
    #[inline]
    pub(crate) fn split(&self, count: usize) {
        self.update(|counts| {
            counts.in_steps -= count;
            counts.in_parts += count;
            counts.levels[0].parts += count;
        });
    }

    /// For a flatten: how many parts it may draw. With none, its task is woken when it may.
    pub(crate) fn room_for_parts(&self, cx: &Context<'_>, level: usize) -> usize {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        let room = counts.limits.levels[level].saturating_sub(counts.levels[level].parts);
        counts.levels[level].blocked = room == 0;
        if room == 0 {
            counts.levels[level].flatten.register(cx);
            counts.review_batches(&mut wakers);
        }
        drop(counts);
        wake(wakers);
        room
    }

    #[inline]
    pub(crate) fn add_parts(&self, level: usize, count: usize) {
        self.counts.lock().levels[level].parts += count;
    }

    /// The pipeline is done with `parts` of a level, and `wholes` no longer wait for any.
    #[inline]
    pub(crate) fn end_parts(&self, level: usize, parts: usize, wholes: usize) {
        self.update(|counts| {
            counts.levels[level].parts -= parts;
            counts.in_parts -= wholes;
        });
    }

    pub(crate) fn count_retries(&self, count: usize) {
        self.counts.lock().report.retried += count as u64;
    }

    /// Tells how many items a batcher has in open and in closed batches, and asks whether the open
    /// ones can grow. Its task is woken when they no longer can.
    pub(crate) fn early_close(
        &self,
        cx: &Context<'_>,
        batcher: usize,
        (open, closed): (usize, usize),
    ) -> Option<EarlyClose> {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        (counts.batchers[batcher].open, counts.batchers[batcher].closed) = (open, closed);
        let close = counts.early_close(batcher);
        if close.is_none() {
            counts.review_batches(&mut wakers);
            counts.batchers[batcher].task.register(cx);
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
            in_parts: counts.in_parts.min(counts.unsettled),
            levels: counts
                .levels
                .iter()
                .map(|level| if counts.written_off { 0 } else { level.parts })
                .zip(counts.limits.levels.iter().copied())
                .collect(),
            oldest: counts.arrivals.iter().map(|(_, &(at, _))| at).min(),
            last_progress: counts.last_progress,
        }
    }
}

impl Counts {
    /// How many more messages may be received.
    #[inline]
    fn room(&self) -> usize {
        let Limits { total, steps, ref quotas, .. } = self.limits;
        let in_steps = steps.saturating_sub(self.in_steps);
        total
            .saturating_sub(self.unsettled)
            .min(in_steps)
            .min(quotas[0].saturating_sub(self.in_first))
    }

    /// The smallest ask that is worth a trip to a source: any while the workers are short of work.
    #[inline]
    fn least_ask(&self, first: &Quota) -> usize {
        let Limits { per_source, workers, burst, .. } = self.limits;
        if first.ready() < workers || burst.is_some() { 1 } else { per_source.div_ceil(2) }
    }

    #[inline]
    fn may_close_early(&self) -> bool {
        self.in_steps == 0 && (self.hurried || self.is_spent())
            || self.levels[1..].iter().any(|level| level.blocked)
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.unsettled + self.owed_by_others.unwrap_or(0) >= self.limits.total
    }

    fn early_close(&self, batcher: usize) -> Option<EarlyClose> {
        let BatcherLoad { level, open, .. } = self.batchers[batcher];
        if !self.may_close_early() || open == 0 {
            return None;
        }
        // What open batches hold, of one level or of all, if this batcher's hold the most of it.
        let open_if_fullest = |level: Option<usize>| {
            let all = self.batchers.iter().enumerate();
            let all = all.filter(|(_, it)| level.is_none_or(|level| it.level == level));
            let (fullest, _) = all.clone().max_by_key(|(_, it)| it.open)?;
            (fullest == batcher).then(|| all.map(|(_, it)| it.open).sum::<usize>())
        };
        if self.levels[level].blocked
            && open_if_fullest(Some(level)) >= Some(self.levels[level].parts)
        {
            return Some(EarlyClose::MakeRoom(self.limits.levels[level] / ROOM_FRACTION));
        }
        let parts: usize = self.levels.iter().map(|level| level.parts).sum();
        let in_batchers: usize = self.batchers.iter().map(|it| it.open + it.closed).sum();
        if self.hurried && self.in_steps + self.pushed == 0 && parts <= in_batchers {
            return Some(EarlyClose::Flush);
        }
        let held = self.unsettled.saturating_sub(self.in_parts) + parts;
        (self.in_steps == 0 && self.is_spent() && open_if_fullest(None) >= Some(held))
            .then_some(EarlyClose::MakeRoom(self.limits.total / ROOM_FRACTION))
    }

    #[inline]
    fn review_levels(&mut self, wakers: &mut Wakers) {
        for (level, &limit) in self.levels.iter_mut().zip(&self.limits.levels).skip(1) {
            if level.blocked && level.parts < limit {
                level.blocked = false;
                wakers.extend(level.flatten.take());
            }
        }
    }

    #[inline]
    fn review_batches(&mut self, wakers: &mut Wakers) {
        if self.may_close_early() {
            for batcher in 0..self.batchers.len() {
                if self.early_close(batcher).is_some() {
                    wakers.extend(self.batchers[batcher].task.take());
                }
            }
        }
    }
}

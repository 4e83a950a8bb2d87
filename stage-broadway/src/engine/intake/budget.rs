use super::{
    Quota,
    counts::{Arrival, Counts, Wakers},
    early_close::{EarlyClose, Holdings},
    limits::Limits,
    shares::Allowance,
};
use crate::{
    Report,
    config::Config,
    engine::{
        meters::{Counter, Gauge, Meters, step_counter},
        tasks::wake,
    },
};
use parking_lot::Mutex;
use stage_core::host::Tally;
use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Context,
    time::Duration,
};
use tokio::time::Instant;

/// Counts the messages in flight. It holds none of them.
pub(crate) struct Budget {
    counts: Mutex<Counts>,
    sources: usize,
    /// These mirror the counts.
    has_room_for_waiting: AtomicBool,
    is_paced: AtomicBool,
    received: Counter,
    turned_back: Counter,
    in_flight: Gauge,
    limit: Gauge,
    weight: Option<Gauge>,
}

/// What the intake may do in one round. Only it uses up room, so this holds without the lock.
pub(super) struct Room {
    pub(super) free: usize,
    /// Room that no source has been asked to fill.
    pub(super) unclaimed: usize,
    pub(super) per_source: usize,
    pub(super) least_ask: usize,
    /// The weight that fits. With nothing in flight, one message fits whatever it weighs.
    pub(super) weight: u64,
    pub(super) is_empty: bool,
    /// One is in flight that is over the limit by itself.
    pub(super) is_exceeded: bool,
    /// A message waits for the weight that is still in flight.
    pub(super) is_claimed: bool,
    /// The last progress, while there is work.
    pub(super) waiting_since: Option<Instant>,
    /// When the shares change by themselves.
    pub(super) shares_change: Option<Instant>,
}

/// How things stand for a source that is asked only for what can start soon.
pub(super) struct Pace {
    /// Its share of the idle workers. Below 0, that many messages wait for one.
    pub(super) spare_workers: isize,
    /// How many of its messages are in the steps.
    pub(super) in_steps: usize,
}

/// A snapshot.
pub(crate) struct Usage {
    pub(crate) report: Report,
    pub(crate) turned_back: u64,
    pub(crate) total: usize,
    pub(crate) unsettled: usize,
    pub(crate) in_steps: usize,
    pub(crate) in_first: usize,
    pub(crate) in_parts: usize,
    pub(crate) weight: u64,
    /// Whether any budget is nearly used up, or a batcher holds more than it should.
    pub(crate) is_spent: bool,
    /// More messages wait than there is room for, and no other can come in.
    pub(crate) is_blocked: bool,
    /// By level, how many parts there are, and may be.
    pub(crate) levels: Vec<(usize, usize)>,
    pub(crate) oldest: Option<Instant>,
    pub(crate) last_progress: Instant,
}

/// Messages of one source that leave the first step, and those that leave the steps altogether.
#[derive(Clone, Copy)]
pub(crate) struct Leaving {
    pub(crate) source: u32,
    pub(crate) first: usize,
    pub(crate) all: usize,
}

impl Budget {
    pub(crate) fn new(config: &Config, sources: usize, meters: &Meters) -> Self {
        let weight =
            || meters.gauge("stage_messages_in_flight_weight", "What the unsettled messages weigh");
        let budget = Self {
            counts: Mutex::new(Counts::new(config, sources)),
            sources,
            has_room_for_waiting: false.into(),
            is_paced: AtomicBool::new(false),
            received: meters
                .counter("stage_messages_received_total", "Messages taken from the sources"),
            turned_back: step_counter(meters, &config.steps[0].name, "released"),
            in_flight: meters
                .gauge("stage_messages_in_flight", "Messages received and not yet settled"),
            limit: meters.gauge("stage_messages_in_flight_limit", "The budget, max_in_flight"),
            weight: config.max_in_flight_weight.map(|_| weight()),
        };
        budget.resize(|_| ());
        budget
    }

    /// Those of the steps come first, then those of the flattens, and last the stream's.
    pub(crate) fn quota(&self, index: usize) -> Arc<Quota> {
        self.counts.lock().quotas[index].clone()
    }

    /// Makes a change that may free room, or leave open batches unable to grow.
    #[inline]
    fn update<R>(&self, change: impl FnOnce(&mut Counts) -> R) -> R {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        let result = change(&mut counts);
        counts.review(&mut wakers);
        if counts.room() >= counts.least_ask() {
            wakers.extend(counts.intake.take());
        }
        drop(counts);
        wake(wakers);
        result
    }

    /// Follows a change of a concurrency, a rate limit or the room for waiting.
    pub(crate) fn resize(&self, change: impl FnOnce(&mut Config)) {
        let quotas = self.update(|counts| {
            change(&mut counts.config);
            counts.limits = Limits::new(&counts.config, self.sources, counts.is_paced);
            self.limit.set(counts.limits.total as f64);
            self.has_room_for_waiting.store(counts.limits.waiting > 0, SeqCst);
            counts.watch_starts();
            counts
                .quotas
                .iter()
                .zip(&counts.limits.quotas)
                .for_each(|(it, &limit)| it.set_limit(limit));
            counts.quotas.clone()
        });
        quotas.iter().for_each(|quota| quota.offer());
    }

    /// More messages wait for a retry or their key, which may make room for others.
    #[inline]
    pub(crate) fn more_are_waiting(&self) {
        if self.has_room_for_waiting.load(SeqCst) || self.is_paced.load(SeqCst) {
            self.review();
        }
    }

    /// How many messages and parts wait for a retry or their key.
    pub(crate) fn waiting(&self) -> usize {
        self.counts.lock().waiting()
    }

    /// The room that was granted to failing messages, unless the settings leave them none.
    pub(crate) fn room_for_failing(&self) -> usize {
        self.counts.lock().config.room_for_failing()
    }

    /// For a source that is asked only for what can start soon. From the first call on, the intake
    /// is woken whenever that may change.
    pub(super) fn pace(&self, source: usize) -> Pace {
        if !self.is_paced.swap(true, SeqCst) {
            self.counts.lock().is_paced = true;
            self.resize(|_| ());
        }
        let counts = self.counts.lock();
        let (spare, sources) = (counts.spare_workers(), counts.active.max(1) as isize);
        let (share, in_steps) = (
            |all: isize| (all + sources - 1).div_euclid(sources),
            counts.shares[source].load.in_steps,
        );
        // The backlog of another source must not keep this one from its share of the workers.
        let own = (sources > 1).then(|| share(counts.limits.workers as isize) - in_steps as isize);
        Pace { spare_workers: own.map_or(share(spare), |own| own.max(share(spare))), in_steps }
    }

    /// Wakes whoever a change in a step's quota lets go on.
    pub(crate) fn review(&self) {
        self.update(|_| ());
    }

    /// Plans a round of the intake, from what each source owes unless it has ended. The intake is
    /// woken for the next.
    pub(super) fn room(
        &self,
        cx: &Context<'_>,
        paused: bool,
        owed: impl Iterator<Item = Option<usize>> + Clone,
        allowances: &mut [Allowance],
    ) -> Room {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        counts.intake.register(cx);
        let mut shares_change = None;
        if counts.is_shared() {
            let (active, pushes_wait) = (counts.active, counts.pushed > 0);
            let is_unasked = owed.clone().map(|owed| owed.map(|owed| owed == 0));
            shares_change = counts.share_out(is_unasked.chain([Some(pushes_wait)]), allowances);
            if counts.active < active {
                counts.review(&mut wakers);
            }
        }

        let Limits { per_source, burst, .. } = counts.limits;
        // Asks cannot be taken back. After the default budget has shrunk, those of idle sources
        // must not keep a busy one from being asked.
        let counted = match counts.config.max_in_flight {
            _ if counts.limits.quotas[0] < self.sources => 0,
            None => per_source,
            Some(_) => usize::MAX,
        };
        let add = |(sum, any), owed: usize| (sum + owed.min(counted), any || owed == 0);
        let (owed, unasked) = owed.flatten().fold((0, false), add);
        counts.hunger.owed_by_others = (unasked && !paused).then_some(owed);
        counts.review_batches(&mut wakers);

        let (first, load) = (&counts.quotas[0], &counts.load);
        let free = if paused { 0 } else { counts.room() };
        // Under a rate limit, no more is fetched than can start at once.
        let waiting = || first.ready() + load.in_first.saturating_sub(first.held());
        let room = Room {
            free,
            unclaimed: free.saturating_sub(owed),
            per_source: burst.map_or(per_source, |it| per_source.min(it.saturating_sub(waiting()))),
            least_ask: counts.least_ask(),
            weight: counts.limits.weight.saturating_sub(load.weight),
            is_empty: load.unsettled == 0,
            is_claimed: false,
            is_exceeded: load.weight > counts.limits.weight,
            waiting_since: (load.unsettled > 0).then_some(counts.last_progress),
            shares_change,
        };
        drop(counts);
        wake(wakers);
        room
    }

    /// Says whether the budget by weight keeps a message or a source waiting.
    pub(super) fn set_overweight(&self, overweight: bool) {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        counts.hunger.overweight = overweight;
        counts.review_batches(&mut wakers);
        drop(counts);
        wake(wakers);
    }

    /// A message was pushed, and waits for the intake.
    pub(super) fn expect_push(&self) {
        let mut counts = self.counts.lock();
        counts.pushed += 1;
        if !counts.shares[self.sources].has_been_active() {
            counts.shares[self.sources].mark_active(Instant::now());
        }
    }

    /// Takes in messages of one source. Gives the number of their arrival.
    pub(super) fn receive(&self, source: usize, count: usize, weight: u64) -> u32 {
        self.received.increment(count as u64);
        let now = Instant::now();
        let mut counts = self.counts.lock();
        if counts.load.unsettled == 0 {
            counts.last_progress = now;
        }
        if source == self.sources {
            counts.pushed -= count;
        }
        counts.report.received += count as u64;
        counts.shares[source].mark_active(now);
        counts.change_load(source, |load| {
            load.in_steps += count;
            load.in_first += count;
        });
        if counts.written_off {
            counts.report.released += count as u64;
            return 0;
        }
        counts.change_load(source, |load| {
            load.unsettled += count;
            load.weight = load.weight.saturating_add(weight);
        });
        self.publish(&counts);
        counts.arrivals.insert(Arrival { at: now, unsettled: count, weight }) as u32
    }

    /// A message that is in flight enters the first step again.
    pub(super) fn restart(&self, source: usize) {
        let mut counts = self.counts.lock();
        counts.report.retried += 1;
        counts.change_load(source, |load| {
            load.in_steps += 1;
            load.in_first += 1;
        });
    }

    #[inline]
    fn publish(&self, counts: &Counts) {
        self.in_flight.set(counts.load.unsettled as f64);
        self.weight.iter().for_each(|gauge| gauge.set(counts.load.weight as f64));
    }

    #[inline]
    pub(crate) fn leave_steps(&self, leaving: impl IntoIterator<Item = Leaving>) {
        self.update(|counts| {
            for Leaving { source, first, all } in leaving {
                counts.change_load(source as usize, |load| {
                    load.in_first -= first;
                    load.in_steps -= all;
                });
            }
        });
    }

    /// Messages go back as soon as they are received. They count as released by the first step.
    pub(super) fn turn_back(&self, source: usize, count: usize) {
        self.turned_back.increment(count as u64);
        self.counts.lock().turned_back += count as u64;
        self.leave_steps([Leaving { source: source as u32, first: count, all: count }]);
    }

    /// Messages of these sources have left the steps, and a part of level 0 goes on for each.
    #[inline]
    pub(crate) fn split(&self, messages: impl Iterator<Item = (u32, usize)>) {
        self.update(|counts| {
            for (source, count) in messages {
                counts.change_load(source as usize, |load| load.in_steps -= count);
                counts.in_parts += count;
                counts.levels[0].parts += count;
                counts.shares[source as usize].parts[0] += count;
            }
        });
    }

    /// For a flatten: how many parts it may draw. With several sources, `allowances` gets how many
    /// it may draw for each instead. If any of these is 0, the task is woken at a change.
    pub(crate) fn room_for_parts(
        &self,
        cx: &Context<'_>,
        level: usize,
        allowances: &mut Vec<usize>,
    ) -> usize {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        let room = counts.level_room(level);
        counts.share_out_parts(level, allowances);
        counts.levels[level].blocked = room == 0;
        counts.levels[level].capped = allowances.contains(&0);
        if room == 0 || counts.levels[level].capped || self.has_room_for_waiting.load(SeqCst) {
            counts.levels[level].flatten.register(cx);
            counts.review_batches(&mut wakers);
        }
        drop(counts);
        wake(wakers);
        room
    }

    /// The most parts that one message should have at a level, so that it leaves the room for
    /// waiting to others. Without that room there is no need for a limit.
    pub(crate) fn parts_per_message(&self, level: usize) -> Option<usize> {
        self.has_room_for_waiting.load(SeqCst).then(|| self.counts.lock().limits.levels[level])
    }

    #[inline]
    pub(crate) fn add_parts(&self, level: usize, parts: impl Iterator<Item = (u32, usize)>) {
        let mut counts = self.counts.lock();
        for (source, count) in parts {
            counts.levels[level].parts += count;
            counts.shares[source as usize].parts[level] += count;
        }
    }

    /// The pipeline is done with `parts` of a level, and `wholes` no longer wait for any.
    #[inline]
    pub(crate) fn end_parts(
        &self,
        level: usize,
        parts: impl Iterator<Item = (u32, usize)>,
        wholes: usize,
    ) {
        self.update(|counts| {
            for (source, count) in parts {
                counts.levels[level].parts -= count;
                counts.levels[level].capped = false;
                counts.shares[source as usize].parts[level] -= count;
            }
            counts.in_parts -= wholes;
            if level > 0 && wholes == 0 {
                // A long message is getting on, though none is settled.
                counts.last_progress = Instant::now();
            }
        });
    }

    /// So many more messages have no parts left, and wait for a delay or a failing one of their key.
    #[cold]
    pub(crate) fn count_behind_failing(&self, more: isize) {
        self.update(|counts| counts.behind_failing += more);
    }

    pub(crate) fn count_retries(&self, count: usize) {
        self.counts.lock().report.retried += count as u64;
    }

    /// Tells what a batcher holds, and asks whether its open batches can grow. Its task is woken
    /// when they no longer can. If it has been told to wait, it says when it `has_waited`.
    pub(crate) fn early_close(
        &self,
        cx: &Context<'_>,
        batcher: usize,
        holdings: Holdings,
        has_waited: bool,
    ) -> Option<EarlyClose> {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        let Counts { batchers, levels, shares, .. } = &mut *counts;
        let load = &mut batchers[batcher];
        let (before, level) = (mem::replace(&mut load.told, holdings), load.level);
        for &(source, count) in &load.told.overflow {
            levels[level].overflow += count;
            shares[source as usize].overflow[level] += count;
        }
        for &(source, count) in &before.overflow {
            levels[level].overflow -= count;
            shares[source as usize].overflow[level] -= count;
        }
        let may_free_room = before.overflow != load.told.overflow
            || before.waiting != load.told.waiting
            || before.has_backlog && !load.told.has_backlog && self.sources > 1;
        let has_changed = before != load.told || has_waited;
        let is_filling = load.told.open > before.open && load.told.closed == 0;
        let task = load.task.take();

        if is_filling {
            counts.last_progress = Instant::now();
        }
        counts.batchers[batcher].must_flush &= counts.batchers[batcher].told.open > 0;
        let mut close = counts.early_close(batcher);
        if let Some(EarlyClose::Wait(level)) = close.filter(|_| has_waited) {
            counts.give_up_on_stragglers(level);
            close = counts.early_close(batcher);
        }
        counts.batchers[batcher].is_waiting = matches!(close, Some(EarlyClose::Wait(_)));
        if may_free_room {
            counts.review(&mut wakers);
            wakers.extend(counts.intake.take());
        } else if has_changed {
            counts.review_batches(&mut wakers);
        }
        counts.batchers[batcher].task.register_again(task, cx);
        drop(counts);
        wake(wakers);
        close
    }

    /// Has the batches that are open now close.
    pub(super) fn flush_batches(&self) {
        let (mut counts, mut wakers) = (self.counts.lock(), Wakers::new());
        for batcher in &mut counts.batchers {
            batcher.must_flush = true;
            wakers.extend(batcher.task.take());
        }
        drop(counts);
        wake(wakers);
    }

    /// While this is set, open batches close whenever the steps are empty.
    pub(crate) fn set_hurried(&self, hurried: bool) {
        self.update(|counts| counts.hurried = hurried);
    }

    /// Waiting for a batch to close is no stall, so the watch for one starts afresh when it has.
    pub(crate) fn restart_stall_clock(&self, now: Instant, stall_timeout: Duration) {
        let mut counts = self.counts.lock();
        let before = mem::replace(&mut counts.last_progress, now);
        let intake = (now - before >= stall_timeout).then(|| counts.intake.take());
        drop(counts);
        wake(intake.flatten());
    }

    /// Returns the room of messages whose source has been told. `arrivals` has how many there were
    /// of each. Gives how many are still in the steps.
    pub(crate) fn settle(
        &self,
        source: usize,
        tally: &Tally,
        arrivals: &[(u32, usize)],
        now: Instant,
    ) -> usize {
        self.update(|counts| {
            if counts.written_off {
                return counts.load.in_steps;
            }
            let mut weight = 0_u64;
            for &(arrival, count) in arrivals {
                let left = &mut counts.arrivals[arrival as usize].unsettled;
                *left -= count;
                if *left == 0 {
                    weight = weight.saturating_add(counts.arrivals.remove(arrival as usize).weight);
                }
            }
            let report = &mut counts.report;
            report.succeeded += tally.succeeded;
            report.failed += tally.failed;
            report.released += tally.released;
            report.lost_leases += tally.lost;
            report.ack_failures += tally.ack_failures;
            counts.change_load(source, |load| {
                load.unsettled -= tally.total() as usize;
                load.weight = load.weight.saturating_sub(weight);
            });
            // The intake looks again, and until then there is room.
            (counts.hunger.overweight, counts.hunger.capped, counts.hunger.starved) =
                (false, false, false);
            counts.last_progress = now;
            self.publish(counts);
            counts.load.in_steps
        })
    }

    /// At the very end, counts what is still unsettled as released, and gives its number. Those
    /// messages are dropped, which requeues them.
    pub(crate) fn write_off(&self) -> usize {
        let mut counts = self.counts.lock();
        let rest = mem::take(&mut counts.load.unsettled);
        counts.report.released += rest as u64;
        counts.arrivals.clear();
        (counts.written_off, counts.load.weight) = (true, 0);
        self.publish(&counts);
        rest
    }

    pub(crate) fn usage(&self) -> Usage {
        let counts = self.counts.lock();
        let (load, ceiling) = (counts.load, counts.ceiling());
        let parts =
            counts.levels.iter().map(|level| if counts.written_off { 0 } else { level.parts });
        Usage {
            report: counts.report.clone(),
            turned_back: counts.turned_back,
            total: counts.limits.total,
            unsettled: load.unsettled,
            in_steps: load.in_steps.min(load.unsettled),
            in_first: load.in_first.min(load.unsettled),
            in_parts: counts.in_parts.min(load.unsettled),
            weight: load.weight,
            is_spent: load.unsettled >= ceiling.unsettled - ceiling.unsettled / 4
                || load.weight >= ceiling.weight - ceiling.weight / 4
                || counts.hunger.overweight
                || counts.levels.iter().any(|level| level.overflow > 0),
            is_blocked: counts.waiting() > counts.limits.waiting && counts.room() == 0,
            levels: parts.zip(counts.limits.levels.iter().copied()).collect(),
            oldest: counts.arrivals.iter().map(|(_, arrival)| arrival.at).min(),
            last_progress: counts.last_progress,
        }
    }
}

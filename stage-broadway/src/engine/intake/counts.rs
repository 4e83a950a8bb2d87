//! What the budget counts, and the room that follows from it.

use super::{
    Quota,
    early_close::BatcherLoad,
    limits::Limits,
    shares::{Allowance, Backlog, Load, Share},
};
use crate::{Report, config::Config, engine::tasks::Waiter};
use slab::Slab;
use smallvec::SmallVec;
use std::{sync::Arc, task::Waker};
use tokio::time::Instant;

pub(super) type Wakers = SmallVec<[Waker; 2]>;

/// The state behind the budget's lock.
pub(super) struct Counts {
    /// With the concurrencies that are in force.
    pub(super) config: Config,
    pub(super) limits: Limits,
    pub(super) quotas: Vec<Arc<Quota>>,
    pub(super) report: Report,
    pub(super) turned_back: u64,
    pub(super) load: Load,
    /// Of the unsettled, those that wait for their parts.
    pub(super) in_parts: usize,
    /// Of those, the ones that only wait for their key. Changes can arrive out of order.
    pub(super) behind_failing: isize,
    /// Pushed and not yet received.
    pub(super) pushed: usize,
    /// By source, and last that of pushed messages.
    pub(super) shares: Vec<Share>,
    /// How many of them had work when the intake last looked.
    pub(super) active: usize,
    pub(super) levels: Vec<Level>,
    pub(super) batchers: Vec<BatcherLoad>,
    pub(super) hunger: Hunger,
    /// A source is asked only for what can start soon.
    pub(super) is_paced: bool,
    /// Open batches need not wait for more input.
    pub(super) hurried: bool,
    /// The pipeline has ended, and every message counts as released.
    pub(super) written_off: bool,
    pub(super) arrivals: Slab<Arrival>,
    pub(super) last_progress: Instant,
    pub(super) intake: Waiter,
}

/// Messages that were received together. One that has been weighed is alone.
pub(super) struct Arrival {
    pub(super) at: Instant,
    pub(super) unsettled: usize,
    pub(super) weight: u64,
}

/// The parts between one flatten and the next, and their copies. Level 0 has no flatten, and its
/// room is that of the messages.
#[derive(Default)]
pub(super) struct Level {
    pub(super) parts: usize,
    /// Items beyond what their batcher should hold. They count as if they were still in a step.
    pub(super) overflow: usize,
    /// How many are taken to be stuck somewhere, so that open batches do not wait for them.
    pub(super) stragglers: usize,
    /// The flatten waits for room, and with `blocked`, has none at all.
    pub(super) flatten: Waiter,
    pub(super) blocked: bool,
    /// When it last looked, a source had all of its share, and no part has ended since.
    pub(super) capped: bool,
}

/// How things stood for the sources that the intake could not serve.
#[derive(Clone, Copy, Default)]
pub(super) struct Hunger {
    /// If one waits to be asked, how many messages the others have been asked for.
    pub(super) owed_by_others: Option<usize>,
    /// One has all of its share.
    pub(super) capped: bool,
    /// One has less than its share, as another has more.
    pub(super) starved: bool,
    /// A message does not fit the budget by weight.
    pub(super) overweight: bool,
}

impl Counts {
    pub(super) fn new(config: &Config, sources: usize) -> Self {
        let config = config.with_concurrency(|(min, _)| min);
        let (limits, now) = (Limits::new(&config, sources, false), Instant::now());
        let mut shares = vec![Share::new(limits.levels.len()); sources + 1];
        shares[..sources].iter_mut().for_each(|share| share.mark_active(now));
        let batcher = |index| BatcherLoad::new(config.batcher_level(index));
        Self {
            quotas: limits.quotas.iter().map(|_| Arc::default()).collect(),
            report: Report::default(),
            turned_back: 0,
            load: Load::default(),
            in_parts: 0,
            behind_failing: 0,
            pushed: 0,
            shares,
            active: sources,
            levels: limits.levels.iter().map(|_| Level::default()).collect(),
            batchers: (0..config.batchers.len()).map(batcher).collect(),
            hunger: Hunger::default(),
            is_paced: false,
            hurried: false,
            written_off: false,
            arrivals: Slab::new(),
            last_progress: now,
            intake: Waiter::default(),
            limits,
            config,
        }
    }

    /// Whether messages come from several places. A source's overflow then holds up only itself.
    #[inline]
    pub(super) fn is_shared(&self) -> bool {
        self.shares.len() > 2 || self.shares.len() == 2 && self.shares[1].has_been_active()
    }

    /// Changes what the pipeline holds, and what that source does.
    #[inline]
    pub(super) fn change_load(&mut self, source: usize, change: impl Fn(&mut Load)) {
        change(&mut self.load);
        change(&mut self.shares[source].load);
    }

    /// Messages and parts that wait for a retry or their key.
    pub(super) fn waiting(&self) -> usize {
        let in_batchers = self.batchers.iter().map(|batcher| batcher.told.waiting);
        let in_steps = self.quotas.iter().map(|quota| quota.waiting());
        in_steps.chain(in_batchers).sum::<usize>().saturating_add_signed(self.behind_failing.max(0))
    }

    /// The room that `max_waiting` adds at this moment.
    #[inline]
    fn extra(&self) -> usize {
        if self.limits.waiting == 0 { 0 } else { self.waiting().min(self.limits.waiting) }
    }

    /// The limits on the load at this moment.
    #[inline]
    pub(super) fn ceiling(&self) -> Load {
        let (Limits { total, steps, quotas, weight, .. }, extra) = (&self.limits, self.extra());
        let of_first = if extra == 0 { 0 } else { extra.min(self.quotas[0].waiting()) };
        Load {
            unsettled: total.saturating_add(extra),
            in_steps: steps.saturating_add(extra),
            in_first: quotas[0].saturating_add(of_first),
            weight: *weight,
        }
    }

    /// How many more messages may be received.
    #[inline]
    pub(super) fn room(&self) -> usize {
        let (ceiling, load) = (self.ceiling(), &self.load);
        let overflow = if self.is_shared() { 0 } else { self.levels[0].overflow };
        (ceiling.unsettled.saturating_sub(load.unsettled - self.excess(ceiling.unsettled)))
            .min(ceiling.in_steps.saturating_sub(load.in_steps + overflow))
            .min(ceiling.in_first.saturating_sub(load.in_first))
    }

    /// What one source holds beyond the most that it may. That comes of a default budget that has
    /// shrunk with the concurrency, and must not cost the others their places.
    #[inline]
    fn excess(&self, ceiling: usize) -> usize {
        if self.active < 2 || self.config.max_in_flight.is_some() {
            return 0;
        }
        let most = ceiling.saturating_sub(self.active - 1).max(1);
        self.shares.iter().map(|it| it.load.unsettled.saturating_sub(most)).max().unwrap_or(0)
    }

    /// The smallest ask that is worth a trip to a source: any while the workers are short of work.
    #[inline]
    pub(super) fn least_ask(&self) -> usize {
        let Limits { per_source, workers, burst, weight, .. } = self.limits;
        let any = self.quotas[0].ready() < workers || burst.is_some() || weight < u64::MAX;
        if any { 1 } else { per_source.div_ceil(2) }
    }

    /// The first step's idle workers, less the messages that wait for a worker in any step.
    pub(super) fn spare_workers(&self) -> isize {
        let in_first = self.load.in_first.saturating_sub(self.quotas[0].waiting());
        let later: usize = self.quotas[1..].iter().map(|quota| quota.ready()).sum();
        self.limits.workers as isize - (in_first + later) as isize
    }

    /// Has the steps say when messages start, where the intake depends on that.
    pub(super) fn watch_starts(&self) {
        self.quotas[1..].iter().for_each(|quota| quota.set_paced(self.is_paced));
        self.quotas[0].set_paced(self.is_paced || self.limits.burst.is_some());
    }

    fn backlog(&self) -> Backlog {
        let in_batchers: usize = self.batchers.iter().map(|it| it.told.open + it.told.closed).sum();
        let beyond_steps = if self.config.has_parts() { self.in_parts } else { in_batchers };
        let settling = self.load.unsettled.saturating_sub(self.load.in_steps + beyond_steps);
        let is_flowing = self.waiting() == 0 && self.levels.iter().all(|level| level.overflow == 0);
        Backlog {
            workers_to_feed: is_flowing.then_some((self.limits.workers, self.limits.all_workers)),
            after_steps: settling > self.limits.total / 4
                || !is_flowing
                || self.batchers.iter().any(|batcher| batcher.told.has_backlog),
        }
    }

    /// Notes which sources have work, and fills in what each may add. `is_unasked` says for each
    /// whether it waits to be asked, and is `None` for one that has ended.
    ///
    /// Gives the time at which that changes by itself.
    pub(super) fn share_out(
        &mut self,
        is_unasked: impl Iterator<Item = Option<bool>> + Clone,
        allowances: &mut [Allowance],
    ) -> Option<Instant> {
        let (now, mut changes) = (Instant::now(), None);
        for (share, unasked) in self.shares.iter_mut().zip(is_unasked.clone()) {
            match unasked {
                Some(true) => share.mark_active(now),
                Some(false) => changes = changes.into_iter().chain(share.active_until(now)).min(),
                None => share.mark_ended(),
            }
        }
        self.active = self.shares.iter().filter(|share| share.active_until(now).is_some()).count();

        let (ceiling, backlog) = (self.ceiling(), self.backlog());
        let (all, in_first) = (self.extra(), ceiling.in_first - self.limits.quotas[0]);
        let extra = Load { unsettled: all, in_steps: all, in_first, weight: 0 };
        let fair = self.limits.total / self.active.max(1) + all;
        let some_have_more = self.shares.iter().any(|share| share.load.unsettled > fair);
        (self.hunger.capped, self.hunger.starved) = (false, false);
        for ((share, allowance), unasked) in self.shares.iter().zip(allowances).zip(is_unasked) {
            let sources = self.active + usize::from(share.active_until(now).is_none());
            *allowance = share.allowance((ceiling, extra), sources, backlog);
            if unasked == Some(true) && sources > 1 {
                let most = if backlog.after_steps {
                    fair
                } else {
                    ceiling.unsettled.saturating_sub(sources - 1)
                };
                self.hunger.capped |= share.load.unsettled >= most;
                self.hunger.starved |= some_have_more && share.load.unsettled < fair;
            }
        }
        changes.filter(|_| self.active > 1 && self.load.unsettled > 0)
    }

    /// The most parts of a level at this moment, and the most of them that may be overflow.
    fn level_ceiling(&self, level: usize) -> (usize, usize) {
        let (Limits { levels, level_steps, .. }, extra) = (&self.limits, self.extra());
        (levels[level].saturating_add(extra), level_steps[level].saturating_add(extra))
    }

    /// How many more parts of a level may be drawn.
    #[inline]
    pub(super) fn level_room(&self, level: usize) -> usize {
        let ((parts, overflow), it) = (self.level_ceiling(level), &self.levels[level]);
        if it.overflow < overflow { parts.saturating_sub(it.parts) } else { 0 }
    }

    /// Fills in how many parts each source may add instead, if there are several.
    ///
    /// Each may always have its share, even if another has taken all the room while it was alone.
    /// One draw takes no more than a share, so that a backlog can show before the next.
    pub(super) fn share_out_parts(&self, level: usize, allowances: &mut Vec<usize>) {
        allowances.clear();
        if !self.is_shared() {
            return;
        }
        let ((parts, overflow), extra) = (self.level_ceiling(level), self.extra());
        let share_of = |limit: usize| ((limit - extra) / self.active.max(1)).max(1) + extra;
        let (fair, has_backlog) = (share_of(parts), self.backlog().after_steps);
        let spare = if has_backlog { 0 } else { self.level_room(level).min(fair) };
        allowances.extend(self.shares.iter().map(|share| {
            match share.overflow[level] < share_of(overflow) {
                true => fair.saturating_sub(share.parts[level]).max(spare),
                false => 0,
            }
        }));
    }

    /// Wakes whoever the latest change lets go on.
    #[inline]
    pub(super) fn review(&mut self, wakers: &mut Wakers) {
        for level in 1..self.levels.len() {
            let has_room = self.level_room(level) > 0;
            self.levels[level].blocked &= !has_room;
            if has_room || self.is_shared() {
                wakers.extend(self.levels[level].flatten.take());
            }
        }
        self.review_batches(wakers);
    }
}

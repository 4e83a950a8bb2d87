//! How the budget is shared among sources that have work at the same time.

use std::time::Duration;
use tokio::time::Instant;

/// A source counts as having work for this long after it last had some, and after the start.
const ACTIVE_FOR: Duration = Duration::from_secs(1);

/// Messages that are received and not yet settled, or limits on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Load {
    pub(super) unsettled: usize,
    /// Of those, the ones in any step, and in the first or in `prepare`.
    pub(super) in_steps: usize,
    pub(super) in_first: usize,
    pub(super) weight: u64,
}

/// What one source holds.
#[derive(Clone, Default)]
pub(super) struct Share {
    pub(super) load: Load,
    /// By level, its parts, and those of its items that are beyond what their batcher should hold.
    pub(super) parts: Vec<usize>,
    pub(super) overflow: Vec<usize>,
    active_until: Option<Instant>,
}

/// How much more one source may have in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Allowance {
    pub(super) count: usize,
    pub(super) weight: u64,
}

/// Where work piles up. While it does not, more than its share makes a source faster.
#[derive(Clone, Copy)]
pub(super) struct Backlog {
    /// If nothing waits for a retry, a key or a batcher: the workers of the first step, and of all.
    pub(super) workers_to_feed: Option<(usize, usize)>,
    /// Batches wait for a handler, or messages for an acknowledger.
    pub(super) after_steps: bool,
}

impl Allowance {
    pub(super) const ALL: Self = Self { count: usize::MAX, weight: u64::MAX };
}

impl Share {
    pub(super) fn new(levels: usize) -> Self {
        Self { parts: vec![0; levels], overflow: vec![0; levels], ..Self::default() }
    }

    #[inline]
    pub(super) fn mark_active(&mut self, now: Instant) {
        self.active_until = Some(now + ACTIVE_FOR);
    }

    pub(super) fn mark_ended(&mut self) {
        self.active_until = None;
    }

    /// Until when it counts as having work, if it does now.
    #[inline]
    pub(super) fn active_until(&self, now: Instant) -> Option<Instant> {
        self.active_until.filter(|&until| until > now)
    }

    #[inline]
    pub(super) fn has_been_active(&self) -> bool {
        self.active_until.is_some()
    }

    /// What it may add, as one of so many `sources` with work. The `extra` room that is in those
    /// limits for waiting messages is not divided, since all of them may be this source's.
    pub(super) fn allowance(
        &self,
        (limits, extra): (Load, Load),
        sources: usize,
        backlog: Backlog,
    ) -> Allowance {
        let Load { unsettled, in_steps, in_first, weight } = self.load;
        if sources < 2 {
            let count = limits.in_steps.saturating_sub(in_steps + self.overflow[0]);
            return Allowance { count, ..Allowance::ALL };
        }
        let (first_workers, all_workers) = backlog.workers_to_feed.unwrap_or((1, 1));
        let all_workers = all_workers.min(limits.in_steps.saturating_sub(sources - 1)).max(1);
        let left = |of: fn(Load) -> usize, least: usize, used: usize| {
            (((of(limits) - of(extra)) / sources).max(least) + of(extra)).saturating_sub(used)
        };
        let mut count = left(|it| it.in_first, first_workers, in_first).min(left(
            |it| it.in_steps,
            all_workers,
            in_steps + self.overflow[0],
        ));
        count = count.min(match backlog.after_steps {
            true => left(|it| it.unsettled, 1, unsettled),
            // Its messages may yet get stuck, so each of the others keeps a place.
            false => limits.unsettled.saturating_sub(sources - 1).max(1).saturating_sub(unsettled),
        });
        let weight = if weight == 0 {
            u64::MAX
        } else {
            (limits.weight / sources as u64).saturating_sub(weight)
        };
        Allowance { count, weight }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is the count of what a source takes when it takes all it may, and settles nothing.
    #[test]
    fn a_source_whose_messages_pile_up_takes_its_share_and_no_more() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let in_first = random.usize(1..100);
            let in_steps = in_first + random.usize(..100);
            let limits = Load {
                in_first,
                in_steps,
                unsettled: in_steps + random.usize(..500),
                weight: u64::MAX,
            };
            let (sources, stuck_in) = (random.usize(2..6), random.usize(..3));
            let backlog = Backlog { workers_to_feed: None, after_steps: stuck_in == 2 };
            let mut share = Share::new(1);
            while let room @ 1.. =
                share.allowance((limits, Load::default()), sources, backlog).count
            {
                let Load { unsettled, in_steps, in_first, .. } = &mut share.load;
                let taken = random.usize(1..=room);
                [in_first, in_steps, unsettled]
                    .into_iter()
                    .skip(stuck_in)
                    .for_each(|it| *it += taken);
            }
            let limit = [limits.in_first, limits.in_steps, limits.unsettled][stuck_in];
            assert_eq!(share.load.unsettled, (limit / sources).max(1), "seed {seed}");
            let alone = share.allowance((limits, Load::default()), 1, backlog);
            assert_eq!(alone.count, limits.in_steps - share.load.in_steps, "seed {seed}");
        }
    }
}

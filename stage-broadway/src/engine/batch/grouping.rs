use super::keys::KeySlots;
use crate::{Failure, Trigger, batch::BatchKey, config::BatcherConfig, contained::ContainedVec};
use stage_core::{
    contain::{Contained, discard},
    host::{after, catch_sync},
};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    mem,
    time::Duration,
};
use tokio::time::Instant;

type Weigh<U> = Contained<Box<dyn Fn(&U) -> u64 + Send>>;
type CloseRule<U> = Contained<Box<dyn Fn(&[U]) -> bool + Send>>;

/// The user's code that shapes a batcher's batches.
pub(crate) struct Rules<U> {
    pub(crate) keys: Option<Contained<Box<dyn KeySlots<U>>>>,
    pub(crate) weigh: Option<Weigh<U>>,
    pub(crate) closes: Option<CloseRule<U>>,
}

impl<U> Default for Rules<U> {
    fn default() -> Self {
        Self { keys: None, weigh: None, closes: None }
    }
}

/// The items of a closed batch, each beside the job that it came from.
pub(crate) struct Closed<J, U> {
    pub(crate) jobs: Vec<J>,
    pub(crate) items: ContainedVec<U>,
    pub(crate) key: Option<BatchKey>,
    /// Why it was closed, or why its one item cannot be batched.
    pub(crate) cause: Result<Trigger, Failure>,
    pub(crate) weight: u64,
    /// When its timeout would have closed it.
    pub(crate) due: Option<Instant>,
}

/// What a grouping needs to know of a job.
pub(crate) trait Grouped {
    /// It closes its batch.
    fn flushes(&self) -> bool;

    /// It must be alone in its batch, and then also flushes.
    fn is_alone(&self) -> bool {
        false
    }

    fn order_key(&self) -> Option<u32>;
}

struct Open<J, U> {
    jobs: Vec<J>,
    items: ContainedVec<U>,
    weight: u64,
    serial: u64,
}

/// Cuts a stream of items into batches.
pub(crate) struct Grouping<J, U> {
    rules: Rules<U>,
    size: usize,
    max_weight: u64,
    /// An item that is heavier than that is a batch by itself, and is not refused.
    takes_heavy: bool,
    timeout: Duration,
    /// By key slot. An entry with no items is not open.
    open: Vec<Open<J, U>>,
    /// The due time and slot of each open batch, oldest first.
    by_age: BTreeMap<u64, (Instant, usize)>,
    next_serial: u64,
    /// The open batches with a lower serial are due, and those below the second are due by a flush.
    due_below: u64,
    flushed_below: u64,
    /// Each batch key has an open batch for each of these. An order key keeps to one.
    lanes: usize,
    /// While items are grouped again: when the first of them was due.
    inherited_due: Option<Instant>,
    /// The length of the last batch, as a guess at the next.
    expected: usize,
    /// The buffers of a batch that is done with.
    spare: (Vec<J>, ContainedVec<U>),
    held: usize,
    closed: VecDeque<Closed<J, U>>,
}

impl<J: Grouped, U> Grouping<J, U> {
    pub(crate) fn new(config: &BatcherConfig, rules: Rules<U>) -> Self {
        Self {
            rules,
            size: config.size,
            max_weight: config.weight.unwrap_or(u64::MAX),
            takes_heavy: config.is_sink,
            timeout: config.timeout,
            open: Vec::new(),
            by_age: BTreeMap::new(),
            next_serial: 0,
            due_below: 0,
            flushed_below: 0,
            lanes: 1,
            inherited_due: None,
            expected: 0,
            spare: Default::default(),
            held: 0,
            closed: VecDeque::new(),
        }
    }

    /// The items in open batches.
    pub(crate) fn held(&self) -> usize {
        self.held
    }

    /// Those of the open batches, and of the closed ones that have not been taken.
    pub(crate) fn jobs(&self) -> impl Iterator<Item = &J> {
        let open = self.open.iter().map(|open| &open.jobs);
        open.chain(self.closed.iter().map(|closed| &closed.jobs)).flatten()
    }

    /// How many batch keys have an open batch, if each has one in every lane.
    pub(crate) fn open_keys(&self) -> usize {
        self.by_age.len().div_ceil(self.lanes)
    }

    pub(crate) fn lanes(&self) -> usize {
        self.lanes
    }

    /// Takes the oldest batch that has been closed.
    pub(crate) fn take_closed(&mut self) -> Option<Closed<J, U>> {
        self.closed.pop_front()
    }

    /// Groups again into so many lanes: a batch that was just `taken`, those not yet taken, and
    /// the open ones.
    pub(crate) fn set_lanes(&mut self, lanes: usize, taken: Option<Closed<J, U>>) {
        let was_flushed =
            self.by_age.first_key_value().is_some_and(|(&serial, _)| serial < self.flushed_below);
        while let Some((_, &(_, slot))) = self.by_age.first_key_value() {
            self.close(slot, Ok(Trigger::Flush));
        }
        let all = Vec::from_iter(taken.into_iter().chain(self.closed.drain(..)));
        (self.lanes, self.inherited_due) = (lanes, all.iter().filter_map(|it| it.due).min());
        for mut closed in all {
            if closed.cause.is_err() {
                self.closed.push_back(closed);
            } else {
                self.add_all(&mut closed.jobs, &mut closed.items);
                discard(closed.key);
            }
        }
        self.inherited_due = None;
        if was_flushed {
            self.flush();
        }
    }

    pub(crate) fn add_all(&mut self, jobs: &mut Vec<J>, items: &mut Vec<U>) {
        let Rules { keys, weigh, closes } = &self.rules;
        let only_counts = keys.is_none() && weigh.is_none() && closes.is_none() && self.lanes == 1;
        // Each batch that is cut from the front moves the rest, which pays only if they are few.
        let few_batches = items.len() / 8 <= self.size;
        if !(only_counts && few_batches) || self.open.is_empty() || jobs.iter().any(J::flushes) {
            return jobs.drain(..).zip(items.drain(..)).for_each(|(job, item)| self.add(job, item));
        }

        while !items.is_empty() {
            if self.open[0].items.is_empty() {
                self.begin(0);
            }
            let open = &mut self.open[0];
            let count = items.len().min(self.size - open.items.len());
            open.jobs.extend(jobs.drain(..count));
            open.items.extend(items.drain(..count));
            self.held += count;
            if open.items.len() == self.size {
                self.close(0, Ok(Trigger::Size));
            }
        }
    }

    #[inline]
    fn add(&mut self, job: J, item: U) {
        let (flush, lane) =
            (job.flushes(), job.order_key().map_or(0, |key| key as usize % self.lanes));
        let (slot, weight) = match catch_sync(|| self.place(&item, lane)).flatten() {
            Ok(place) => place,
            Err(failure) => return self.refuse(job, item, failure),
        };
        if self.open.len() <= slot {
            let unused =
                || Open { jobs: Vec::new(), items: ContainedVec::default(), weight: 0, serial: 0 };
            self.open.resize_with(slot + 1, unused);
        }
        if weight > self.max_weight - self.open[slot].weight {
            self.cut(slot, Ok(Trigger::Weight));
        }
        if flush && job.is_alone() && !self.open[slot].items.is_empty() {
            self.cut(slot, Ok(Trigger::Flush));
        }
        if self.open[slot].items.is_empty() {
            self.begin(slot);
        }
        let open = &mut self.open[slot];
        open.jobs.push(job);
        open.items.push(item);
        open.weight += weight;
        self.held += 1;
        let cause = if open.items.len() == self.size {
            Ok(Trigger::Size)
        } else if open.weight == self.max_weight {
            Ok(Trigger::Weight)
        } else if flush {
            Ok(Trigger::Flush)
        } else {
            let Some(closes) = &self.rules.closes else { return };
            match catch_sync(|| closes(&open.items)) {
                Ok(false) => return,
                Ok(true) => Ok(Trigger::Rule),
                Err(panic) => return self.refuse_last(slot, weight, panic),
            }
        };
        self.close(slot, cause);
    }

    #[inline]
    fn place(&mut self, item: &U, lane: usize) -> Result<(usize, u64), Failure> {
        let mut weight = self.rules.weigh.as_ref().map_or(0, |weigh| weigh(item));
        if self.takes_heavy {
            weight = weight.min(self.max_weight);
        }
        if weight > self.max_weight {
            let limit = self.max_weight;
            let reason =
                format!("it weighs {weight}, over the batcher's `weight` limit of {limit}");
            return Err(Failure::permanent(reason));
        }
        Ok((self.rules.keys.as_mut().map_or(lane, |keys| keys.slot(item, lane)), weight))
    }

    #[cold]
    pub(crate) fn refuse(&mut self, job: J, item: U, failure: Failure) {
        self.closed.push_back(Closed {
            weight: 0,
            due: None,
            jobs: vec![job],
            items: vec![item].into(),
            key: None,
            cause: Err(failure),
        });
    }

    /// Refuses the item that was added last, which has this `weight`. Those before it go ahead of it.
    #[cold]
    fn refuse_last(&mut self, slot: usize, weight: u64, failure: Failure) {
        let open = &mut self.open[slot];
        let Some((job, item)) = open.jobs.pop().zip(open.items.pop()) else { return };
        open.weight -= weight;
        self.held -= 1;
        self.close(slot, Ok(Trigger::Rule));
        if let Some(empty) = self.closed.pop_back_if(|closed| closed.jobs.is_empty()) {
            discard(empty.key);
        }
        self.refuse(job, item, failure);
    }

    /// Takes empty buffers, for the next batch.
    pub(crate) fn reuse(&mut self, jobs: Vec<J>, items: ContainedVec<U>) {
        self.spare = (jobs, items);
    }

    fn begin(&mut self, slot: usize) {
        let open = &mut self.open[slot];
        if self.spare.0.capacity() <= self.expected * 2 {
            (open.jobs, open.items) = mem::take(&mut self.spare);
        }
        open.jobs.reserve_exact(self.expected);
        open.items.reserve_exact(self.expected);
        open.serial = self.next_serial;
        self.next_serial += 1;
        let due = self.inherited_due.unwrap_or_else(|| after(Instant::now(), self.timeout));
        self.by_age.insert(open.serial, (due, slot));
        if self.timeout.is_zero() {
            self.due_below = self.next_serial;
        }
    }

    /// Closes a batch, but keeps its key's slot.
    fn cut(&mut self, slot: usize, cause: Result<Trigger, Failure>) {
        let open = &mut self.open[slot];
        let (jobs, items) = (mem::take(&mut open.jobs), mem::take(&mut open.items));
        let (weight, due) =
            (mem::take(&mut open.weight), self.by_age.remove(&open.serial).map(|it| it.0));
        self.held -= items.len();
        // With many batches open, most stay small.
        self.expected = items.len() / (1 + self.by_age.len());
        let key = self.rules.keys.as_ref().map(|keys| keys.key(slot));
        self.closed.push_back(Closed { jobs, items, key, cause, weight, due });
    }

    fn close(&mut self, slot: usize, cause: Result<Trigger, Failure>) {
        self.cut(slot, cause);
        if let Some(keys) = &mut self.rules.keys {
            keys.free(slot);
        }
    }

    /// When the next open batch becomes due.
    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.by_age.range(self.due_below..).next().map(|(_, &(due, _))| due)
    }

    /// When the oldest open batch was begun.
    pub(crate) fn oldest(&self) -> Option<Instant> {
        self.by_age.first_key_value().and_then(|(_, &(due, _))| due.checked_sub(self.timeout))
    }

    /// Notes which open batches are due. They go on filling until they are closed.
    pub(crate) fn advance(&mut self, now: Instant) {
        let later = self.by_age.range(self.due_below..).find(|(_, (due, _))| *due > now);
        self.due_below = later.map_or(self.next_serial, |(&serial, _)| serial);
    }

    #[inline]
    pub(crate) fn has_due(&self) -> bool {
        self.by_age.first_key_value().is_some_and(|(&serial, _)| serial < self.due_below)
    }

    /// Closes the oldest batch that is due and `could_start`. False if there is none.
    pub(crate) fn close_due(&mut self, could_start: impl Fn(&[J]) -> bool) -> bool {
        let mut due = self.by_age.range(..self.due_below);
        let Some((&serial, &(_, slot))) =
            due.find(|(_, (_, slot))| could_start(&self.open[*slot].jobs))
        else {
            return false;
        };
        self.close(
            slot,
            Ok(if serial < self.flushed_below { Trigger::Flush } else { Trigger::Timeout }),
        );
        true
    }

    /// Makes every open batch due.
    #[inline]
    pub(crate) fn flush(&mut self) {
        (self.due_below, self.flushed_below) = (self.next_serial, self.next_serial);
    }

    /// Of the batches that `could_start`, closes the fullest, and the next fullest until `wanted`
    /// items are out. False if there is none.
    pub(crate) fn make_room(&mut self, wanted: usize, could_start: impl Fn(&[J]) -> bool) -> bool {
        let mut slots: Vec<usize> = self.by_age.values().map(|&(_, slot)| slot).collect();
        slots.sort_by_key(|&slot| Reverse(self.open[slot].items.len()));
        let (held, target) = (self.held, self.held.saturating_sub(wanted.max(1)));
        for slot in slots {
            if self.held > target && could_start(&self.open[slot].jobs) {
                self.close(slot, Ok(Trigger::Budget));
            }
        }
        self.held < held
    }

    /// Lets `remove` take items out of each open batch, with their jobs. They still count in its
    /// weight.
    pub(crate) fn remove(&mut self, mut remove: impl FnMut(&mut Vec<J>, &mut Vec<U>)) {
        self.by_age.retain(|_, &mut (_, slot)| {
            let open = &mut self.open[slot];
            self.held -= open.items.len();
            remove(&mut open.jobs, &mut open.items);
            self.held += open.items.len();
            if open.items.is_empty() {
                open.weight = 0;
                if let Some(keys) = &mut self.rules.keys {
                    keys.free(slot);
                }
            }
            !open.items.is_empty()
        });
    }
}

impl<J, U> Grouping<J, U> {
    /// Takes out every job, and drops the items.
    pub(crate) fn drain(&mut self) -> Vec<J> {
        let closed = self.closed.drain(..).flat_map(|closed| {
            discard(closed.key);
            closed.jobs
        });
        closed.chain(self.open.drain(..).flat_map(|open| open.jobs)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::batch::BatchKeys;

    /// Its number, which is also its order key, and whether it flushes.
    impl Grouped for (u32, bool) {
        fn flushes(&self) -> bool {
            self.1
        }

        fn order_key(&self) -> Option<u32> {
            Some(self.0)
        }
    }

    /// The model keeps a list per key and lane. An item is its key and its weight.
    #[test]
    fn batches_are_cut_where_a_plain_model_cuts_them() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (size, limit, lanes) = (random.usize(1..6), random.u64(1..20), random.usize(1..=2));
            let config =
                BatcherConfig { size, weight: Some(limit), ..BatcherConfig::new("b".into()) };
            let rules = Rules {
                keys: Some(Contained::new(Box::new(BatchKeys::new(|item: &(u8, u64)| item.0)))),
                weigh: Some(Contained::new(Box::new(|item| item.1))),
                closes: None,
            };
            let mut grouping = Grouping::new(&config, rules);
            grouping.set_lanes(lanes, None);
            let mut model: [Vec<(u32, u64)>; 6] = Default::default();
            for id in 0..200 {
                let (key, weight, flush) = (random.u8(0..3), random.u64(0..12), random.u8(..) < 20);
                grouping.add((id, flush), (key, weight));

                let mut expected: Vec<Vec<u32>> = Vec::new();
                let mut cut = |open: &mut Vec<(u32, u64)>| {
                    expected.push(open.drain(..).map(|entry| entry.0).collect());
                };
                let sum = |open: &[(u32, u64)]| open.iter().map(|entry| entry.1).sum::<u64>();
                let open = &mut model[usize::from(key) * 2 + id as usize % lanes];
                if weight > limit {
                    cut(&mut vec![(id, weight)]);
                } else {
                    if sum(open) + weight > limit {
                        cut(open);
                    }
                    open.push((id, weight));
                    if open.len() == size || sum(open) == limit || flush {
                        cut(open);
                    }
                }
                if random.u8(..) < 20 {
                    grouping.make_room(1, |_| true);
                    let open = model.iter_mut().filter(|open| !open.is_empty());
                    open.min_by_key(|open| (Reverse(open.len()), open[0].0)).map(cut);
                }
                let closed = std::iter::from_fn(|| grouping.take_closed());
                let closed = closed.map(|it| Vec::from_iter(it.jobs.iter().map(|job| job.0)));
                assert_eq!(Vec::from_iter(closed), expected, "seed {seed}");
                assert_eq!(
                    grouping.held(),
                    model.iter().map(Vec::len).sum::<usize>(),
                    "seed {seed}"
                );
            }
        }
    }
}

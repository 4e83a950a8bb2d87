use crate::{Failure, Trigger, batch::BatchKey, config::BatcherConfig};
use foldhash::HashMap;
use stage_core::host::{after, catch_sync};
use std::{cmp::Reverse, collections::BTreeMap, hash::Hash, sync::Arc, time::Duration};
use tokio::time::Instant;

type Weigh<U> = Box<dyn Fn(&U) -> u64 + Send>;
type CloseRule<U> = Box<dyn Fn(&[U]) -> bool + Send>;

/// The user's code that shapes a batcher's batches.
pub(crate) struct Rules<U> {
    pub(crate) keys: Option<Box<dyn Keys<U>>>,
    pub(crate) weigh: Option<Weigh<U>>,
    pub(crate) closes: Option<CloseRule<U>>,
}

impl<U> Default for Rules<U> {
    fn default() -> Self {
        Self { keys: None, weigh: None, closes: None }
    }
}

/// Gives each key that has an open batch a small number.
pub(crate) trait Keys<U>: Send {
    fn slot(&mut self, item: &U) -> usize;
    fn key(&self, slot: usize) -> BatchKey;
    fn free(&mut self, slot: usize);
}

pub(crate) struct KeyTable<K, F> {
    key_of: F,
    slots: HashMap<Arc<K>, usize>,
    keys: slab::Slab<Arc<K>>,
}

impl<K, F> KeyTable<K, F> {
    pub(crate) fn new(key_of: F) -> Self {
        Self { key_of, slots: HashMap::default(), keys: slab::Slab::new() }
    }
}

impl<U, K, F> Keys<U> for KeyTable<K, F>
where
    K: Hash + Eq + Send + Sync + 'static,
    F: Fn(&U) -> K + Send,
{
    fn slot(&mut self, item: &U) -> usize {
        let key = (self.key_of)(item);
        if let Some(&slot) = self.slots.get(&key) {
            return slot;
        }
        let key = Arc::new(key);
        let slot = self.keys.insert(key.clone());
        self.slots.insert(key, slot);
        slot
    }

    fn key(&self, slot: usize) -> BatchKey {
        self.keys[slot].clone()
    }

    fn free(&mut self, slot: usize) {
        self.slots.remove(&self.keys.remove(slot));
    }
}

/// The items of a closed batch, each beside the job that it came from.
pub(crate) struct Closed<J, U> {
    pub(crate) jobs: Vec<J>,
    pub(crate) items: Vec<U>,
    pub(crate) key: Option<BatchKey>,
    /// Why it was closed, or why its one item cannot be batched.
    pub(crate) cause: Result<Trigger, Failure>,
}

struct Open<J, U> {
    jobs: Vec<J>,
    items: Vec<U>,
    weight: u64,
    serial: u64,
}

/// Cuts a stream of items into batches.
pub(crate) struct Grouping<J, U> {
    rules: Rules<U>,
    size: usize,
    max_weight: u64,
    timeout: Duration,
    /// By key slot. An entry with no items is not open.
    open: Vec<Open<J, U>>,
    /// The due time and slot of each open batch, oldest first.
    by_age: BTreeMap<u64, (Instant, usize)>,
    next_serial: u64,
    /// The length of the last batch, as a guess at the next.
    expected: usize,
    held: usize,
    closed: Vec<Closed<J, U>>,
}

impl<J, U> Grouping<J, U> {
    pub(crate) fn new(config: &BatcherConfig, rules: Rules<U>) -> Self {
        Self {
            rules,
            size: config.size,
            max_weight: config.weight.unwrap_or(u64::MAX),
            timeout: config.timeout,
            open: Vec::new(),
            by_age: BTreeMap::new(),
            next_serial: 0,
            expected: 0,
            held: 0,
            closed: Vec::new(),
        }
    }

    /// The items in open batches.
    pub(crate) fn held(&self) -> usize {
        self.held
    }

    /// Takes the batches that were closed since the last call.
    pub(crate) fn take_closed(&mut self) -> std::vec::Drain<'_, Closed<J, U>> {
        self.closed.drain(..)
    }

    /// Adds all these items. `flushes` says whether a job closes its batch.
    pub(crate) fn add_all(
        &mut self,
        jobs: &mut Vec<J>,
        items: &mut Vec<U>,
        flushes: impl Fn(&mut J) -> bool,
    ) {
        let Rules { keys, weigh, closes } = &self.rules;
        let only_counts = keys.is_none() && weigh.is_none() && closes.is_none();
        // Each batch that is cut from the front moves the rest, which pays only if they are few.
        let few_batches = items.len() / 8 <= self.size;
        if !(only_counts && few_batches) || self.open.is_empty() || jobs.iter_mut().any(&flushes) {
            for (mut job, item) in jobs.drain(..).zip(items.drain(..)) {
                let flush = flushes(&mut job);
                self.add(job, item, flush);
            }
            return;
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
    fn add(&mut self, job: J, item: U, flush: bool) {
        let (slot, weight) = match catch_sync(|| self.place(&item)).flatten() {
            Ok(place) => place,
            Err(failure) => return self.refuse(job, item, failure),
        };
        if self.open.len() <= slot {
            let unused = || Open { jobs: Vec::new(), items: Vec::new(), weight: 0, serial: 0 };
            self.open.resize_with(slot + 1, unused);
        }
        if weight > self.max_weight - self.open[slot].weight {
            self.cut(slot, Ok(Trigger::Weight));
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
                Err(panic) => Err(panic),
            }
        };
        self.close(slot, cause);
    }

    #[inline]
    fn place(&mut self, item: &U) -> Result<(usize, u64), Failure> {
        let weight = self.rules.weigh.as_ref().map_or(0, |weigh| weigh(item));
        if weight > self.max_weight {
            let limit = self.max_weight;
            let reason =
                format!("it weighs {weight}, over the batcher's `weight` limit of {limit}");
            return Err(Failure::permanent(reason));
        }
        Ok((self.rules.keys.as_mut().map_or(0, |keys| keys.slot(item)), weight))
    }

    #[cold]
    fn refuse(&mut self, job: J, item: U, failure: Failure) {
        self.closed.push(Closed {
            jobs: vec![job],
            items: vec![item],
            key: None,
            cause: Err(failure),
        });
    }

    fn begin(&mut self, slot: usize) {
        let open = &mut self.open[slot];
        open.jobs.reserve_exact(self.expected);
        open.items.reserve_exact(self.expected);
        open.serial = self.next_serial;
        self.next_serial += 1;
        self.by_age.insert(open.serial, (after(Instant::now(), self.timeout), slot));
    }

    /// Closes a batch, but keeps its key's slot.
    fn cut(&mut self, slot: usize, cause: Result<Trigger, Failure>) {
        let open = &mut self.open[slot];
        let (jobs, items) = (std::mem::take(&mut open.jobs), std::mem::take(&mut open.items));
        open.weight = 0;
        self.by_age.remove(&open.serial);
        self.held -= items.len();
        // With many batches open, most stay small.
        self.expected = items.len() / (1 + self.by_age.len());
        let key = self.rules.keys.as_ref().map(|keys| keys.key(slot));
        self.closed.push(Closed { jobs, items, key, cause });
    }

    fn close(&mut self, slot: usize, cause: Result<Trigger, Failure>) {
        self.cut(slot, cause);
        self.rules.keys.iter_mut().for_each(|keys| keys.free(slot));
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.by_age.first_key_value().map(|(_, &(due, _))| due)
    }

    pub(crate) fn close_due(&mut self, now: Instant) {
        while let Some((_, &(due, slot))) = self.by_age.first_key_value()
            && due <= now
        {
            self.close(slot, Ok(Trigger::Timeout));
        }
    }

    pub(crate) fn flush(&mut self) {
        while let Some((_, &(_, slot))) = self.by_age.first_key_value() {
            self.close(slot, Ok(Trigger::Flush));
        }
    }

    /// Closes the fullest batch, and the next fullest until `wanted` items are out.
    pub(crate) fn make_room(&mut self, wanted: usize) {
        let mut slots: Vec<usize> = self.by_age.values().map(|&(_, slot)| slot).collect();
        slots.sort_by_key(|&slot| Reverse(self.open[slot].items.len()));
        let target = self.held.saturating_sub(wanted.max(1));
        for slot in slots {
            if self.held > target {
                self.close(slot, Ok(Trigger::Budget));
            }
        }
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
                self.rules.keys.iter_mut().for_each(|keys| keys.free(slot));
            }
            !open.items.is_empty()
        });
    }

    /// Takes out every job, without running any user code.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = J> {
        let closed = self.closed.iter_mut().flat_map(|group| group.jobs.drain(..));
        closed.chain(self.open.iter_mut().flat_map(|open| open.jobs.drain(..)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model keeps a list per key. An item is its key and its weight.
    #[test]
    fn batches_are_cut_where_a_plain_model_cuts_them() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (size, limit) = (random.usize(1..6), random.u64(1..20));
            let config =
                BatcherConfig { size, weight: Some(limit), ..BatcherConfig::new("b".into()) };
            let rules = Rules {
                keys: Some(Box::new(KeyTable::new(|item: &(u8, u64)| item.0))),
                weigh: Some(Box::new(|item| item.1)),
                closes: None,
            };
            let mut grouping = Grouping::new(&config, rules);
            let mut model: [Vec<(u32, u64)>; 3] = Default::default();
            for id in 0..200 {
                let (key, weight, flush) = (random.u8(0..3), random.u64(0..12), random.u8(..) < 20);
                grouping.add(id, (key, weight), flush);

                let mut expected: Vec<Vec<u32>> = Vec::new();
                let mut cut = |open: &mut Vec<(u32, u64)>| {
                    expected.push(open.drain(..).map(|entry| entry.0).collect());
                };
                let sum = |open: &[(u32, u64)]| open.iter().map(|entry| entry.1).sum::<u64>();
                let open = &mut model[usize::from(key)];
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
                    grouping.make_room(1);
                    let open = model.iter_mut().filter(|open| !open.is_empty());
                    open.min_by_key(|open| (Reverse(open.len()), open[0].0)).map(cut);
                }
                let closed: Vec<_> = grouping.take_closed().map(|group| group.jobs).collect();
                assert_eq!(closed, expected, "seed {seed}");
                assert_eq!(
                    grouping.held(),
                    model.iter().map(Vec::len).sum::<usize>(),
                    "seed {seed}"
                );
            }
        }
    }
}

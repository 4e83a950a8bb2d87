use super::{Dispatcher, Subscribers};
use crate::{Failure, Keep, SettingError, SubscribeOptions, SubscriptionId, key::hash_key};
use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    hash::Hash,
};

const MAX_PARTITIONS: usize = 1_000_000;

/// Gives each event to the subscriber of its partition.
///
/// Each subscriber names one partition with [`Demand::partition`](crate::Demand::partition).
/// Events for a partition that is slow, or has no subscriber, wait in the stage's buffer. The
/// other partitions go on until that is full.
pub struct Partition<T> {
    count: usize,
    index_of: Box<dyn Fn(&T) -> usize + Send>,
    lanes: BTreeMap<usize, Lane<T>>,
    partition_of: BTreeMap<SubscriptionId, usize>,
    /// Partitions whose subscriber has new demand, or whose backlog is to be discarded.
    due: Vec<usize>,
    held: usize,
    discards_cancelled: bool,
}

struct Lane<T> {
    subscriber: Option<SubscriptionId>,
    waiting: VecDeque<T>,
    /// Its subscriber has left, and its events are discarded until the next comes.
    discarding: bool,
}

impl<T> Partition<T> {
    /// Spreads events over `count` partitions by the hash of a key.
    ///
    /// Equal keys share a partition, but which one differs from process to process.
    pub fn by_key<K: Hash>(count: usize, key: impl Fn(&T) -> K + Send + 'static) -> Self {
        Self::by_index(count, move |event| (hash_key(key(event)) % count as u64) as usize)
    }

    /// Sends each event to the partition that `index` gives. One of `count` or more ends the stage.
    pub fn by_index(count: usize, index: impl Fn(&T) -> usize + Send + 'static) -> Self {
        Self {
            count,
            index_of: Box::new(index),
            lanes: BTreeMap::new(),
            partition_of: BTreeMap::new(),
            due: Vec::new(),
            held: 0,
            discards_cancelled: false,
        }
    }

    /// Discards a partition's events from when its subscriber leaves until it has another: its
    /// backlog, what the subscriber left unhandled, and those that come meanwhile.
    ///
    /// They are counted and logged. Resubscribing counts as leaving, unless the stage is paused.
    #[must_use]
    pub fn discard_cancelled(mut self) -> Self {
        self.discards_cancelled = true;
        self
    }

    fn lane(&mut self, index: usize) -> Result<&mut Lane<T>, SettingError> {
        if index >= self.count {
            let problem = format!("is {index}, but the partitions are 0 to {}", self.count - 1);
            return Err(SettingError::new("partition", problem));
        }
        Ok(self.lanes.entry(index).or_insert(Lane {
            subscriber: None,
            waiting: VecDeque::new(),
            discarding: false,
        }))
    }
}

impl<T: Send + 'static> Dispatcher<T> for Partition<T> {
    fn dispatch(
        &mut self,
        events: &mut VecDeque<T>,
        to: &mut Subscribers<T>,
    ) -> Result<(), Failure> {
        while let Some(index) = self.due.pop() {
            self.held -= match self.lane(index)? {
                Lane { subscriber: Some(id), waiting, .. } => {
                    to.send_many(*id, waiting, usize::MAX)
                }
                Lane { discarding: true, waiting, .. } => {
                    let count = waiting.len();
                    waiting.drain(..).for_each(|event| to.discard(event));
                    count
                }
                _ => 0,
            };
        }
        while let Some(event) = events.front() {
            let lane = self.lane((self.index_of)(event))?;
            if lane.discarding {
                events.pop_front().into_iter().for_each(|event| to.discard(event));
                continue;
            }
            // A lane with events waiting has no demand, so this overtakes nothing.
            if lane.subscriber.is_none_or(|id| to.send_many(id, events, 1) == 0) {
                lane.waiting.extend(events.pop_front());
                self.held += 1;
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<(), SettingError> {
        SettingError::check_count("partitions", self.count, MAX_PARTITIONS)
    }

    fn subscribe(
        &mut self,
        id: SubscriptionId,
        options: &SubscribeOptions<T>,
    ) -> Result<(), SettingError> {
        options.refuse_selector()?;
        let index = options.chosen_partition().ok_or_else(|| {
            SettingError::new("partition", "is not set; choose one with `Demand::partition`")
        })?;
        let lane = self.lane(index)?;
        if lane.subscriber.is_some() {
            let problem = format!("{index} has a subscriber; cancel that or choose another");
            return Err(SettingError::new("partition", problem));
        }
        (lane.subscriber, lane.discarding) = (Some(id), false);
        self.partition_of.insert(id, index);
        Ok(())
    }

    fn demanded(&mut self, id: SubscriptionId) {
        self.due.extend(self.partition_of.get(&id));
    }

    fn cancel(&mut self, id: SubscriptionId) {
        if let Some(index) = self.partition_of.remove(&id) {
            self.due.retain(|&due| due != index);
            let discarding = self.discards_cancelled;
            self.due.extend(discarding.then_some(index));
            self.lanes
                .entry(index)
                .and_modify(|lane| (lane.subscriber, lane.discarding) = (None, discarding));
        }
    }

    fn held(&self) -> usize {
        self.held
    }

    fn unclaimed(&self) -> usize {
        let absent = self.lanes.values().filter(|lane| lane.subscriber.is_none());
        absent.map(|lane| lane.waiting.len()).sum()
    }

    /// Takes from the longest queue, so that a stuck partition does not cost the others.
    fn evict(&mut self, keep: Keep) -> Option<T> {
        let longest = self.lanes.values_mut().max_by_key(|lane| lane.waiting.len())?;
        let event = keep.evict(&mut longest.waiting)?;
        self.held -= 1;
        Some(event)
    }
}

impl<T> fmt::Debug for Partition<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Partition").field("count", &self.count).field("held", &self.held).finish()
    }
}

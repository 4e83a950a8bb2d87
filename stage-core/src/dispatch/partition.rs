use super::{Dispatcher, Subscribers, lanes::Lanes};
use crate::{Failure, Keep, SettingError, SubscribeOptions, SubscriptionId, key::hash_key};
use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    hash::Hash,
    mem,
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
    lanes: Lanes<T>,
    partition_of: BTreeMap<SubscriptionId, usize>,
    /// Partitions whose subscriber has new demand, or whose backlog is to be sent or discarded.
    /// Each is listed once.
    due: Vec<usize>,
    discards_cancelled: bool,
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
            lanes: Lanes::new(),
            partition_of: BTreeMap::new(),
            due: Vec::new(),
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

    fn checked(&self, index: usize) -> Result<usize, SettingError> {
        if index >= self.count {
            let problem = format!("is {index}, but the partitions are 0 to {}", self.count - 1);
            return Err(SettingError::new("partition", problem));
        }
        Ok(index)
    }

    fn mark_due(&mut self, index: usize) {
        if !self.lanes.change(index, |lane| mem::replace(&mut lane.due, true)) {
            self.due.push(index);
        }
    }
}

impl<T: Send + 'static> Dispatcher<T> for Partition<T> {
    fn dispatch(
        &mut self,
        events: &mut VecDeque<T>,
        to: &mut Subscribers<T>,
    ) -> Result<(), Failure> {
        while let Some(index) = self.due.pop() {
            self.lanes.change(index, |lane| {
                lane.due = false;
                if let Some(id) = lane.subscriber {
                    to.send_many(id, &mut lane.waiting, usize::MAX);
                } else if lane.discarding {
                    lane.waiting.drain(..).for_each(|event| to.discard(event));
                }
            });
        }
        while let Some(event) = events.front() {
            let index = self.checked((self.index_of)(event))?;
            self.lanes.change(index, |lane| {
                // A lane with events waiting has no demand, so this overtakes nothing.
                let sent = lane.subscriber.is_some_and(|id| to.send_many(id, events, 1) > 0);
                if !sent && let Some(event) = events.pop_front() {
                    if lane.discarding {
                        to.discard(event);
                    } else {
                        lane.waiting.push_back(event);
                    }
                }
            });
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
        self.lanes.change(self.checked(index)?, |lane| {
            if lane.subscriber.is_some() {
                let problem = format!("{index} has a subscriber; cancel that or choose another");
                return Err(SettingError::new("partition", problem));
            }
            (lane.subscriber, lane.discarding) = (Some(id), false);
            Ok(())
        })?;
        self.partition_of.insert(id, index);
        Ok(())
    }

    fn demanded(&mut self, id: SubscriptionId) {
        if let Some(&index) = self.partition_of.get(&id) {
            self.mark_due(index);
        }
    }

    fn cancel(&mut self, id: SubscriptionId) {
        let Some(index) = self.partition_of.remove(&id) else { return };
        self.lanes.change(index, |lane| {
            lane.subscriber = None;
            lane.discarding = self.discards_cancelled;
        });
        if self.discards_cancelled {
            self.mark_due(index);
        }
    }

    /// They go to the front of their own lane, and the other lanes stay as they are.
    fn put_back(&mut self, events: &mut VecDeque<T>) -> Result<(), Failure> {
        while let Some(event) = events.back() {
            let index = self.checked((self.index_of)(event))?;
            if let Some(event) = events.pop_back() {
                self.lanes.change(index, |lane| lane.waiting.push_front(event));
            }
            self.mark_due(index);
        }
        Ok(())
    }

    fn held(&self) -> usize {
        self.lanes.held()
    }

    fn unclaimed(&self) -> usize {
        self.lanes.unclaimed()
    }

    /// Takes from the longest queue, so that a stuck partition does not cost the others.
    fn evict(&mut self, keep: Keep) -> Option<T> {
        self.lanes.evict_from_longest(keep)
    }
}

impl<T> fmt::Debug for Partition<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Partition")
            .field("count", &self.count)
            .field("held", &self.lanes.held())
            .finish()
    }
}

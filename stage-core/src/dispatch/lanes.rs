use crate::{Keep, SubscriptionId};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// The partitions that have had a subscriber or an event, and totals over them.
///
/// A lane changes only in [`change`](Self::change), which keeps the totals true. So no question
/// about them takes a look at every lane.
pub(super) struct Lanes<T> {
    lanes: BTreeMap<usize, Lane<T>>,
    held: usize,
    unclaimed: usize,
    /// The length and index of each lane. Kept from the first eviction on, as most stages never shed.
    by_length: Option<BTreeSet<(usize, usize)>>,
}

pub(super) struct Lane<T> {
    pub(super) subscriber: Option<SubscriptionId>,
    pub(super) waiting: VecDeque<T>,
    /// Its subscriber has left, and its events are discarded until the next comes.
    pub(super) discarding: bool,
    /// It is listed for the next dispatch.
    pub(super) due: bool,
}

impl<T> Lane<T> {
    fn new() -> Self {
        Self { subscriber: None, waiting: VecDeque::new(), discarding: false, due: false }
    }

    fn unclaimed(&self) -> usize {
        if self.subscriber.is_none() { self.waiting.len() } else { 0 }
    }
}

impl<T> Lanes<T> {
    pub(super) fn new() -> Self {
        Self { lanes: BTreeMap::new(), held: 0, unclaimed: 0, by_length: None }
    }

    /// The events in all lanes.
    pub(super) fn held(&self) -> usize {
        self.held
    }

    /// The events in lanes that have no subscriber.
    pub(super) fn unclaimed(&self) -> usize {
        self.unclaimed
    }

    #[inline]
    pub(super) fn change<R>(&mut self, index: usize, change: impl FnOnce(&mut Lane<T>) -> R) -> R {
        let lane = self.lanes.entry(index).or_insert_with(Lane::new);
        let (length, unclaimed) = (lane.waiting.len(), lane.unclaimed());
        let result = change(lane);
        self.held = self.held - length + lane.waiting.len();
        self.unclaimed = self.unclaimed - unclaimed + lane.unclaimed();
        if let Some(by_length) = &mut self.by_length
            && length != lane.waiting.len()
        {
            by_length.remove(&(length, index));
            by_length.insert((lane.waiting.len(), index));
        }
        result
    }

    pub(super) fn evict_from_longest(&mut self, keep: Keep) -> Option<T> {
        let by_length = self.by_length.get_or_insert_with(|| {
            self.lanes.iter().map(|(&index, lane)| (lane.waiting.len(), index)).collect()
        });
        let &(_, index) = by_length.last()?;
        self.change(index, |lane| keep.evict(&mut lane.waiting))
    }
}

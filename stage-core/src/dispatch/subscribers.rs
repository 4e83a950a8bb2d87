use crate::{Demand, SubscriptionId};
use slab::Slab;
use smallvec::SmallVec;
use std::{collections::VecDeque, fmt, mem, task::Waker};

/// A stage's subscribers and what each has asked for, as a [`Dispatcher`](super::Dispatcher)
/// sees them.
pub struct Subscribers<T> {
    slots: Slab<Slot<T>>,
    total_demand: usize,
    active: usize,
    /// To be woken once the stage's lock is released.
    pub(crate) wakers: SmallVec<[Waker; 2]>,
}

struct Slot<T> {
    id: SubscriptionId,
    window: Demand,
    /// Asked for by hand, and not yet let into the window.
    asked: usize,
    /// Owed to the subscriber now.
    demand: usize,
    inbox: VecDeque<T>,
    /// Taken from the inbox and still being handled.
    handling: usize,
    cancelled: bool,
    waker: Option<Waker>,
}

impl<T> Subscribers<T> {
    /// The current subscribers, in no particular order. Ids sort by age.
    pub fn ids(&self) -> impl Iterator<Item = SubscriptionId> {
        self.slots.iter().filter(|(_, slot)| !slot.cancelled).map(|(_, slot)| slot.id)
    }

    /// How many more events `id` may be sent.
    pub fn demand(&self, id: SubscriptionId) -> usize {
        self.slot(id).map_or(0, |slot| slot.demand)
    }

    /// The sum of everyone's demand.
    pub fn total_demand(&self) -> usize {
        self.total_demand
    }

    /// Sends one event, or gives it back if `id` has no demand.
    pub fn send(&mut self, id: SubscriptionId, event: T) -> Result<(), T> {
        match self.spend(id, 1) {
            Some((inbox, _)) => inbox.push_back(event),
            None => return Err(event),
        }
        Ok(())
    }

    /// Sends up to `max` from the front of `events`, as demand allows, and returns how many.
    pub fn send_many(&mut self, id: SubscriptionId, events: &mut VecDeque<T>, max: usize) -> usize {
        let Some((inbox, count)) = self.spend(id, events.len().min(max)) else { return 0 };
        move_front(events, inbox, count);
        count
    }

    fn spend(&mut self, id: SubscriptionId, wanted: usize) -> Option<(&mut VecDeque<T>, usize)> {
        let slot = self.slots.get_mut(id.slot()).filter(|slot| slot.id == id)?;
        let count = slot.demand.min(wanted);
        if count == 0 {
            return None;
        }
        slot.demand -= count;
        self.total_demand -= count;
        if let Some(waker) = slot.waker.take() {
            self.wakers.push(waker);
        }
        Some((&mut slot.inbox, count))
    }

    fn slot(&self, id: SubscriptionId) -> Option<&Slot<T>> {
        self.slots.get(id.slot()).filter(|slot| slot.id == id)
    }

    fn slot_mut(&mut self, id: SubscriptionId) -> Option<&mut Slot<T>> {
        self.slots.get_mut(id.slot()).filter(|slot| slot.id == id)
    }
}

/// The demand accounting behind each subscription.
impl<T> Subscribers<T> {
    pub(crate) fn new() -> Self {
        Self { slots: Slab::new(), total_demand: 0, active: 0, wakers: SmallVec::new() }
    }

    pub(crate) fn active(&self) -> usize {
        self.active
    }

    pub(crate) fn next_id(&self) -> SubscriptionId {
        SubscriptionId::new(self.slots.vacant_key())
    }

    pub(crate) fn insert(&mut self, id: SubscriptionId, window: Demand) {
        self.active += 1;
        self.slots.insert(Slot {
            id,
            window,
            asked: 0,
            demand: 0,
            inbox: VecDeque::new(),
            handling: 0,
            cancelled: false,
            waker: None,
        });
    }

    /// Adds to a manual ask and opens the window. True if there is demand where there was none.
    pub(crate) fn top_up(&mut self, id: SubscriptionId, ask: usize) -> bool {
        let Some(slot) = self.slot_mut(id).filter(|slot| !slot.cancelled) else { return false };
        let in_window = slot.demand + slot.inbox.len() + slot.handling;
        let room = slot.window.max - in_window;
        let grant = if slot.window.manual {
            slot.asked = slot.asked.saturating_add(ask);
            let grant = room.min(slot.asked);
            slot.asked -= grant;
            grant
        } else if in_window <= slot.window.min {
            room
        } else {
            0
        };
        let fresh = slot.demand == 0 && grant > 0;
        slot.demand += grant;
        self.total_demand += grant;
        fresh
    }

    pub(crate) fn outstanding(&self, id: SubscriptionId) -> usize {
        self.slot(id).map_or(0, |slot| slot.asked.saturating_add(slot.demand + slot.inbox.len()))
    }

    pub(crate) fn finish_handling(&mut self, id: SubscriptionId) {
        if let Some(slot) = self.slot_mut(id) {
            slot.handling = 0;
        }
    }

    /// Moves at most one callback's worth of events to `into`. Also says if that left none.
    pub(crate) fn take(
        &mut self,
        id: SubscriptionId,
        into: &mut VecDeque<T>,
        max: usize,
    ) -> (usize, bool) {
        let Some(slot) = self.slot_mut(id) else { return (0, true) };
        let count = slot.inbox.len().min(max).min(slot.window.group());
        move_front(&mut slot.inbox, into, count);
        slot.handling = count;
        (count, slot.inbox.is_empty())
    }

    pub(crate) fn wait(&mut self, id: SubscriptionId, waker: &Waker) {
        if let Some(slot) = self.slot_mut(id) {
            remember(&mut slot.waker, waker);
        }
    }

    pub(crate) fn is_cancelled(&self, id: SubscriptionId) -> bool {
        self.slot(id).is_none_or(|slot| slot.cancelled)
    }

    /// True the first time.
    pub(crate) fn cancel(&mut self, id: SubscriptionId) -> bool {
        let Some(slot) = self.slot_mut(id).filter(|slot| !slot.cancelled) else { return false };
        slot.cancelled = true;
        slot.asked = 0;
        let (demand, waker) = (mem::take(&mut slot.demand), slot.waker.take());
        self.total_demand -= demand;
        self.active -= 1;
        self.wakers.extend(waker);
        true
    }

    /// Forgets a cancelled subscriber, and gives the events that it never took.
    pub(crate) fn remove(&mut self, id: SubscriptionId) -> VecDeque<T> {
        self.slots.remove(id.slot()).inbox
    }

    pub(crate) fn wake_all(&mut self) {
        self.wakers.extend(self.slots.iter_mut().filter_map(|(_, slot)| slot.waker.take()));
    }
}

/// Stores `waker`, unless an equal one is there.
pub(crate) fn remember(slot: &mut Option<Waker>, waker: &Waker) {
    if !slot.as_ref().is_some_and(|known| known.will_wake(waker)) {
        *slot = Some(waker.clone());
    }
}

/// Moves `count` events, by swapping the buffers where that does it.
pub(crate) fn move_front<T>(from: &mut VecDeque<T>, to: &mut VecDeque<T>, count: usize) {
    if count == 0 {
    } else if (count + 1..=count * 2).contains(&from.len()) && count >= 32 && to.is_empty() {
        // Moving the smaller rest out is one quick copy; draining a deque is a slow loop.
        let (mut front, mut rest) = (Vec::from(mem::take(from)), Vec::from(mem::take(to)));
        rest.extend(front.drain(count..));
        (*from, *to) = (rest.into(), front.into());
    } else if count < from.len() {
        to.extend(from.drain(..count));
    } else if to.is_empty() {
        mem::swap(from, to);
    } else {
        to.append(from);
    }
}

impl<T> fmt::Debug for Subscribers<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.ids().map(|id| (id, self.demand(id)))).finish()
    }
}

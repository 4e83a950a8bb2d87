use super::{Fetched, move_all, window::Window};
use crate::{Demand, SubscriptionId};
use slab::Slab;
use smallvec::SmallVec;
use std::{collections::VecDeque, fmt, mem, task::Waker};

/// A stage's subscribers and what each has asked for, as a [`Dispatcher`](super::Dispatcher)
/// sees them.
pub struct Subscribers<T> {
    slots: Slab<Window<T>>,
    total_demand: usize,
    active: usize,
    /// To be woken once the stage's lock is released.
    pub(crate) wakers: SmallVec<[Waker; 2]>,
    /// Given up by the dispatcher, and not yet counted.
    pub(crate) discarded: Vec<T>,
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
            Some((delivered, _)) => delivered.push(event),
            None => return Err(event),
        }
        Ok(())
    }

    /// Sends up to `max` from the front of `events`, as demand allows, and returns how many.
    pub fn send_many(&mut self, id: SubscriptionId, events: &mut VecDeque<T>, max: usize) -> usize {
        let Some((delivered, count)) = self.spend(id, events.len().min(max)) else { return 0 };
        if count == events.len() {
            let mut all = Vec::from(mem::take(events));
            move_all(&mut all, delivered);
            *events = all.into();
        } else {
            delivered.extend((0..count).map_while(|_| events.pop_front()));
        }
        count
    }

    /// Gives an event to nobody. It is counted, logged and passed to
    /// [`on_discard`](crate::StageBuilder::on_discard).
    pub fn discard(&mut self, event: T) {
        self.discarded.push(event);
    }

    fn spend(&mut self, id: SubscriptionId, wanted: usize) -> Option<(&mut Vec<T>, usize)> {
        let slot = self.slots.get_mut(id.slot()).filter(|slot| slot.id == id)?;
        let count = slot.demand.min(wanted);
        if count == 0 {
            return None;
        }
        self.total_demand -= count;
        if let Some(waker) = slot.spend(count) {
            self.wakers.push(waker);
        }
        Some((&mut slot.delivered, count))
    }

    fn slot(&self, id: SubscriptionId) -> Option<&Window<T>> {
        self.slots.get(id.slot()).filter(|slot| slot.id == id)
    }

    fn slot_mut(&mut self, id: SubscriptionId) -> Option<&mut Window<T>> {
        self.slots.get_mut(id.slot()).filter(|slot| slot.id == id)
    }
}

/// The demand accounting behind each subscription.
impl<T> Subscribers<T> {
    pub(crate) fn new() -> Self {
        Self {
            slots: Slab::new(),
            total_demand: 0,
            active: 0,
            wakers: SmallVec::new(),
            discarded: Vec::new(),
        }
    }

    pub(crate) fn active(&self) -> usize {
        self.active
    }

    pub(crate) fn next_id(&self) -> SubscriptionId {
        SubscriptionId::new(self.slots.vacant_key())
    }

    pub(crate) fn insert(&mut self, id: SubscriptionId, window: Demand) {
        self.active += 1;
        self.slots.insert(Window::new(id, window));
    }

    /// Adds to a manual ask and opens the window. True if there is demand where there was none.
    pub(crate) fn top_up(&mut self, id: SubscriptionId, ask: usize) -> bool {
        let Some(slot) = self.slot_mut(id).filter(|slot| !slot.cancelled) else { return false };
        let grant = slot.top_up(ask);
        let fresh = grant > 0 && slot.demand == grant;
        self.total_demand += grant;
        fresh
    }

    /// False if that shuts the window.
    pub(crate) fn narrow(&mut self, id: SubscriptionId, running: usize, workers: usize) -> bool {
        self.slot_mut(id).is_none_or(|slot| slot.narrow(running, workers))
    }

    pub(crate) fn owed(&self, id: SubscriptionId) -> usize {
        self.slot(id).map_or(0, |slot| slot.asked.saturating_add(slot.demand + slot.queued()))
    }

    pub(crate) fn queued(&self, id: SubscriptionId) -> usize {
        self.slot(id).map_or(0, Window::queued)
    }

    /// Takes back all that a subscriber has asked for. Gives the unmet part, and the events that it
    /// has been sent and has not taken.
    pub(crate) fn withdraw(
        &mut self,
        id: SubscriptionId,
        fetched: &mut Fetched<T>,
    ) -> (usize, Vec<T>) {
        let Some(slot) = self.slot_mut(id) else { return (0, Vec::new()) };
        let (asked, demand) = (mem::take(&mut slot.asked), mem::take(&mut slot.demand));
        let sent = slot.take_back(fetched);
        self.total_demand -= demand;
        (asked + demand, sent)
    }

    pub(crate) fn finish_handling(&mut self, id: SubscriptionId) {
        if let Some(slot) = self.slot_mut(id) {
            slot.handling = 0;
        }
    }

    /// Gives a subscriber its next group, or has it wait. Also says if that left it no more.
    pub(crate) fn take(
        &mut self,
        id: SubscriptionId,
        into: &mut Fetched<T>,
        max: usize,
        waker: &Waker,
    ) -> (usize, bool) {
        self.slot_mut(id)
            .map_or((0, true), |slot| (slot.take(into, max, waker), slot.queued() == 0))
    }

    /// Gives a subscriber that is about to leave all that it was sent.
    pub(crate) fn take_rest(&mut self, id: SubscriptionId, into: &mut Fetched<T>) -> usize {
        self.slot_mut(id).map_or(0, |slot| into.next_group(&mut slot.delivered, usize::MAX))
    }

    /// Sends all of `events`, which the only subscriber has demand for. Gives its waker.
    #[inline(always)]
    pub(crate) fn send_to_sole(
        &mut self,
        id: SubscriptionId,
        events: &mut Vec<T>,
    ) -> Option<Waker> {
        let (slot, count) = (&mut self.slots[id.slot()], events.len());
        self.total_demand -= count;
        move_all(events, &mut slot.delivered);
        slot.spend(count)
    }

    /// `finish_handling`, `top_up` and `take` for the only subscriber.
    #[inline(always)]
    pub(crate) fn serve_sole(
        &mut self,
        id: SubscriptionId,
        ask: usize,
        into: &mut Fetched<T>,
        max: usize,
        waker: &Waker,
    ) -> usize {
        let slot = &mut self.slots[id.slot()];
        slot.handling = 0;
        self.total_demand += slot.top_up(ask);
        slot.take(into, max, waker)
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
    pub(crate) fn remove(&mut self, id: SubscriptionId) -> Vec<T> {
        self.slots.remove(id.slot()).delivered
    }

    pub(crate) fn wake_all(&mut self) {
        self.wakers.extend(self.slots.iter_mut().filter_map(|(_, slot)| slot.waker.take()));
    }
}

impl<T> fmt::Debug for Subscribers<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.ids().map(|id| (id, self.demand(id)))).finish()
    }
}

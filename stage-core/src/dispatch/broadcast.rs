use super::{Dispatcher, Subscribers};
use crate::{Failure, SettingError, SubscribeOptions, SubscriptionId, contain::discard_each};
use parking_lot::Mutex;
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, VecDeque, binary_heap::PeekMut},
    fmt,
};

/// Gives a clone of each event to every subscriber whose selector accepts it.
///
/// Events flow at the pace of the slowest subscriber. One that subscribes after the first event
/// takes part from its first ask, so it cannot stall the others by joining. Start the stage
/// [paused](crate::StageBuilder::paused) if several must all see the first event.
pub struct Broadcast<T> {
    members: BTreeMap<SubscriptionId, Member<T>>,
    /// One for each member that takes part, and some for members that have left. Demand falls only
    /// in a round, which renews them all. So the lowest floor, once exact, is the lowest demand.
    ///
    /// The lock is only there because `demand`, which raises them, takes `&self`.
    floors: Mutex<BinaryHeap<Reverse<Floor>>>,
    flowing: bool,
}

struct Member<T> {
    options: SubscribeOptions<T>,
    taking_part: bool,
}

/// A member has at least this much demand.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Floor {
    demand: usize,
    id: SubscriptionId,
}

impl<T> Broadcast<T> {
    /// A dispatcher with no subscribers yet.
    pub fn new() -> Self {
        Self { members: BTreeMap::new(), floors: Mutex::default(), flowing: false }
    }

    fn let_in(&mut self, id: SubscriptionId) {
        if let Some(member) = self.members.get_mut(&id)
            && !member.taking_part
        {
            member.taking_part = true;
            self.floors.get_mut().push(Reverse(Floor { demand: 0, id }));
        }
    }
}

impl<T: Clone + 'static> Dispatcher<T> for Broadcast<T> {
    fn dispatch(
        &mut self,
        events: &mut VecDeque<T>,
        to: &mut Subscribers<T>,
    ) -> Result<(), Failure> {
        // Events that a selector skips use no demand, so there may be some left after a round.
        while !events.is_empty() {
            let count = self.demand(to).min(events.len());
            if count == 0 {
                break;
            }
            self.flowing = true;
            let mut floors = std::mem::take(self.floors.get_mut()).into_vec();
            floors.clear();
            for (&id, member) in self.members.iter().filter(|(_, member)| member.taking_part) {
                for event in events.range(..count).filter(|event| member.options.selects(event)) {
                    let sent = to.send(id, event.clone());
                    debug_assert!(sent.is_ok(), "everyone has demand for the whole round");
                }
                floors.push(Reverse(Floor { demand: to.demand(id), id }));
            }
            *self.floors.get_mut() = floors.into();
            discard_each(events.drain(..count));
        }
        Ok(())
    }

    fn subscribe(
        &mut self,
        id: SubscriptionId,
        options: &SubscribeOptions<T>,
    ) -> Result<(), SettingError> {
        options.refuse_partition()?;
        self.members.insert(id, Member { options: options.clone(), taking_part: false });
        if !self.flowing {
            self.let_in(id);
        }
        Ok(())
    }

    fn demanded(&mut self, id: SubscriptionId) {
        self.let_in(id);
    }

    fn cancel(&mut self, id: SubscriptionId) {
        self.members.remove(&id);
        // Each sweep removes at least half, so the departures have paid for it.
        let floors = self.floors.get_mut();
        if floors.len() > 2 * self.members.len() {
            floors.retain(|Reverse(floor)| self.members.contains_key(&floor.id));
        }
    }

    fn demand(&self, subscribers: &Subscribers<T>) -> usize {
        let mut floors = self.floors.lock();
        while let Some(mut lowest) = floors.peek_mut() {
            let id = lowest.0.id;
            let demand = subscribers.demand(id);
            if subscribers.is_cancelled(id) {
                PeekMut::pop(lowest);
            } else if demand == lowest.0.demand {
                return demand;
            } else {
                lowest.0.demand = demand;
            }
        }
        0
    }

    fn redispatches(&self) -> bool {
        false
    }
}

impl<T> Default for Broadcast<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Broadcast<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broadcast").field("subscribers", &self.members.len()).finish()
    }
}

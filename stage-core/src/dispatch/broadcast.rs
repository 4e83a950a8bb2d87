use super::{Dispatcher, Subscribers};
use crate::{Failure, SettingError, SubscribeOptions, SubscriptionId, contain::discard_each};
use std::{collections::VecDeque, fmt};

/// Gives a clone of each event to every subscriber whose selector accepts it.
///
/// Events flow at the pace of the slowest subscriber. One that subscribes after the first event
/// takes part from its first ask, so it cannot stall the others by joining. Start the stage
/// [paused](crate::StageBuilder::paused) if several must all see the first event.
pub struct Broadcast<T> {
    members: Vec<Member<T>>,
    flowing: bool,
}

struct Member<T> {
    id: SubscriptionId,
    options: SubscribeOptions<T>,
    taking_part: bool,
}

impl<T> Broadcast<T> {
    /// A dispatcher with no subscribers yet.
    pub fn new() -> Self {
        Self { members: Vec::new(), flowing: false }
    }

    fn audience(&self) -> impl Iterator<Item = &Member<T>> {
        self.members.iter().filter(|member| member.taking_part)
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
            for member in self.audience() {
                for event in events.range(..count).filter(|event| member.options.selects(event)) {
                    let sent = to.send(member.id, event.clone());
                    debug_assert!(sent.is_ok(), "everyone has demand for the whole round");
                }
            }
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
        self.members.push(Member { id, options: options.clone(), taking_part: !self.flowing });
        Ok(())
    }

    fn demanded(&mut self, id: SubscriptionId) {
        // Ids grow, so the members are sorted.
        if let Ok(index) = self.members.binary_search_by_key(&id, |member| member.id) {
            self.members[index].taking_part = true;
        }
    }

    fn cancel(&mut self, id: SubscriptionId) {
        self.members.retain(|member| member.id != id);
    }

    fn demand(&self, subscribers: &Subscribers<T>) -> usize {
        self.audience().map(|member| subscribers.demand(member.id)).min().unwrap_or(0)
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

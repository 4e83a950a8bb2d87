use super::{Dispatcher, Subscribers, turns::Turns};
use crate::{Failure, SubscriptionId};
use std::collections::VecDeque;

/// A group is split among at most this many subscribers, as each share costs a wake-up.
const MAX_SHARES: usize = 64;

/// Gives each event to one subscriber. Those with demand take turns and share each group evenly.
#[derive(Debug, Default)]
pub struct Fair {
    /// Exactly the subscribers that have demand.
    turns: Turns,
}

impl Fair {
    /// The default dispatcher.
    pub fn new() -> Self {
        Self::default()
    }
}

impl<T> Dispatcher<T> for Fair {
    fn dispatch(
        &mut self,
        events: &mut VecDeque<T>,
        to: &mut Subscribers<T>,
    ) -> Result<(), Failure> {
        let share = match self.turns.len() {
            0 | 1 => events.len(),
            waiting => events.len().div_ceil(waiting.min(MAX_SHARES)),
        };
        while !events.is_empty()
            && let Some(id) = self.turns.pop_front()
        {
            to.send_many(id, events, share);
            if to.demand(id) > 0 {
                self.turns.push_back(id);
            }
        }
        Ok(())
    }

    fn demanded(&mut self, id: SubscriptionId) {
        self.turns.push_back(id);
    }

    fn cancel(&mut self, id: SubscriptionId) {
        self.turns.remove(id);
    }
}

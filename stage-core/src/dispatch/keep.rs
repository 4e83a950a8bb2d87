use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// Which events a full buffer keeps when it sheds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Keep {
    /// The oldest: new events are discarded.
    First,
    /// The newest: old events are discarded.
    Last,
}

impl Keep {
    /// Takes out the event that this policy would not keep.
    pub fn evict<T>(self, events: &mut VecDeque<T>) -> Option<T> {
        match self {
            Self::First => events.pop_back(),
            Self::Last => events.pop_front(),
        }
    }
}

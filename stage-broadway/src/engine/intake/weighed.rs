use super::{budget::Room, shares::Allowance};
use crate::Message;
use std::collections::{VecDeque, vec_deque::Drain};

/// The guess at the next message's weight falls by this fraction with each lighter one.
const DECAY: u64 = 16;

/// The messages of one source that have been weighed, and wait until they fit the budget.
pub(super) struct Weighed<T> {
    waiting: VecDeque<(Message<T>, u64)>,
    /// Among the heavier of the latest weights.
    expected: Option<u64>,
}

impl<T> Default for Weighed<T> {
    fn default() -> Self {
        Self { waiting: VecDeque::new(), expected: None }
    }
}

impl<T> Weighed<T> {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn push(&mut self, message: Message<T>, weight: u64) {
        self.expected =
            Some(self.expected.map_or(weight, |it| weight.max(it - it.div_ceil(DECAY))));
        self.waiting.push_back((message, weight));
    }

    /// How many messages its source should owe at most, when so much weight fits.
    pub(super) fn most_owed(&self, fits: u64) -> usize {
        match self.expected {
            _ if fits == 0 || !self.is_empty() => 0,
            None => 1,
            Some(weight) => usize::try_from(fits / weight.max(1)).unwrap_or(usize::MAX).max(1),
        }
    }

    /// Takes those that fit, and uses up their room.
    ///
    /// If the next is kept out only by the weight of other sources' messages, it claims the rest of
    /// the room, so that lighter ones do not keep it waiting for ever.
    pub(super) fn take(
        &mut self,
        room: &mut Room,
        allowance: Allowance,
    ) -> Drain<'_, (Message<T>, u64)> {
        let (mut count, mut allowed) = (0, allowance.weight);
        for &(_, weight) in self.waiting.iter().take(room.free.min(allowance.count)) {
            if weight > allowed || room.is_exceeded {
                break;
            }
            if weight > room.weight && !room.is_empty {
                (room.weight, room.is_claimed) = (0, true);
                break;
            }
            room.is_exceeded = weight > room.weight;
            (room.weight, room.is_empty) = (room.weight.saturating_sub(weight), false);
            (count, allowed) = (count + 1, allowed - weight);
        }
        room.free -= count;
        self.waiting.drain(..count)
    }

    pub(super) fn take_all(&mut self) -> impl ExactSizeIterator<Item = Message<T>> {
        self.waiting.drain(..).map(|(message, _)| message)
    }
}

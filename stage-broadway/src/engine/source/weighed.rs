use crate::{
    Message,
    engine::room::{Allowance, Offer},
};
use std::collections::{VecDeque, vec_deque::Drain};

/// The guess at the next message's weight falls by this fraction with each lighter one.
const DECAY: usize = 16;

/// The messages of one source that have been weighed, and wait until they fit the budget.
pub(super) struct Weighed<T> {
    waiting: VecDeque<(Message<T>, usize)>,
    /// Among the heavier of the latest weights.
    expected: Option<usize>,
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

    pub(super) fn push(&mut self, message: Message<T>, weight: usize) {
        self.expected =
            Some(self.expected.map_or(weight, |it| weight.max(it - it.div_ceil(DECAY))));
        self.waiting.push_back((message, weight));
    }

    /// How many messages its source should owe at most, when so much weight fits.
    pub(super) fn most_owed(&self, fits: usize) -> usize {
        match self.expected {
            _ if fits == 0 || !self.is_empty() => 0,
            None => 1,
            Some(weight) => (fits / weight.max(1)).max(1),
        }
    }

    /// Takes those that fit, and uses up their room.
    ///
    /// If the next is kept out only by the weight of other sources' messages, it claims the rest of
    /// the room, so that lighter ones do not keep it waiting for ever.
    pub(super) fn take(
        &mut self,
        offer: &mut Offer,
        allowance: &Allowance,
    ) -> Drain<'_, (Message<T>, usize)> {
        let (mut count, mut allowed) = (0, allowance.weight);
        for &(_, weight) in self.waiting.iter().take(offer.free.min(allowance.count)) {
            if weight > allowed || offer.is_overweight {
                break;
            }
            if weight > offer.weight && offer.unsettled > 0 {
                offer.weight = 0;
                break;
            }
            offer.is_overweight = weight > offer.weight;
            offer.weight = offer.weight.saturating_sub(weight);
            offer.unsettled += 1;
            (count, allowed) = (count + 1, allowed - weight);
        }
        offer.free -= count;
        self.waiting.drain(..count)
    }

    pub(super) fn take_all(&mut self) -> impl ExactSizeIterator<Item = Message<T>> {
        self.waiting.drain(..).map(|(message, _)| message)
    }
}

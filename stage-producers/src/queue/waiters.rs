use slab::Slab;
use smallvec::SmallVec;
use std::{collections::VecDeque, task::Waker};

pub(super) type Wakers = SmallVec<[Waker; 2]>;

/// What waits on a queue.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Waiter {
    /// It is dropped when its wait is cancelled, and then gives back what it was handed.
    Future,
    /// A stream or a sink. It may be kept and never polled again, so it is handed nothing.
    Kept,
}

/// Those who wait for one thing, oldest first. Once served, each keeps what it got until it looks.
pub(super) struct Waiters<G> {
    slots: Slab<Slot<G>>,
    /// Those not yet served.
    order: VecDeque<usize>,
    served: usize,
}

struct Slot<G> {
    waiter: Waiter,
    waker: Option<Waker>,
    gift: Option<G>,
}

impl<G> Waiters<G> {
    pub(super) fn new() -> Self {
        Self { slots: Slab::new(), order: VecDeque::new(), served: 0 }
    }

    #[inline]
    pub(super) fn any_waiting(&self) -> bool {
        !self.order.is_empty()
    }

    /// How many were served and have not looked yet.
    #[inline]
    pub(super) fn served(&self) -> usize {
        self.served
    }

    /// Joins the queue, or keeps the place that `ticket` has in it.
    pub(super) fn wait(&mut self, ticket: &mut Option<usize>, waiter: Waiter, waker: &Waker) {
        let slot = *ticket.get_or_insert_with(|| {
            self.order.push_back(self.slots.vacant_key());
            self.slots.insert(Slot { waiter, waker: None, gift: None })
        });
        self.slots[slot].waker = Some(waker.clone());
    }

    /// If the waiter has been served, takes it out and gives what it got.
    #[inline]
    pub(super) fn collect(&mut self, ticket: &mut Option<usize>) -> Option<G> {
        let slot = ticket.take_if(|slot| self.slots[*slot].gift.is_some())?;
        self.served -= 1;
        self.slots.remove(slot).gift
    }

    /// Takes the waiter out, and gives what it got, if anything.
    #[inline]
    pub(super) fn leave(&mut self, ticket: &mut Option<usize>) -> Option<G> {
        let got = self.collect(ticket);
        if let Some(slot) = ticket.take() {
            self.slots.remove(slot);
            let place = self.order.iter().position(|&waiting| waiting == slot);
            place.and_then(|place| self.order.remove(place));
        }
        got
    }

    /// Whether the oldest waiter can be handed something.
    pub(super) fn can_serve(&self) -> bool {
        self.order.front().is_some_and(|&slot| self.slots[slot].waiter == Waiter::Future)
    }

    pub(super) fn serve(&mut self, gift: G) -> Option<Waker> {
        let slot = &mut self.slots[self.order.pop_front()?];
        slot.gift = Some(gift);
        self.served += 1;
        slot.waker.take()
    }

    /// Wakes the oldest to take `count` things for themselves. A kept waiter may never come, so it
    /// is woken without being counted.
    pub(super) fn invite(&mut self, mut count: usize, wakers: &mut Wakers) {
        for &slot in &self.order {
            if count == 0 {
                break;
            }
            let slot = &mut self.slots[slot];
            wakers.extend(slot.waker.take());
            count -= usize::from(slot.waiter == Waiter::Future);
        }
    }

    pub(super) fn wakers(&mut self) -> impl Iterator<Item = Waker> {
        self.slots.iter_mut().filter_map(|(_, slot)| slot.waker.take())
    }
}

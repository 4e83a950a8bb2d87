use slab::Slab;
use smallvec::SmallVec;
use std::{collections::BTreeMap, task::Waker};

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
///
/// Those not yet served are linked in a line, so that any can leave without a search. Each of them
/// is invited, or `disappointed`, or at or behind `uninvited`. So an invitation never passes over
/// those who have one.
pub(super) struct Waiters<G> {
    slots: Slab<Slot<G>>,
    first: Option<usize>,
    last: Option<usize>,
    /// The oldest in the line that has never been invited.
    uninvited: Option<usize>,
    /// Those who were invited, found nothing and wait again, by their number.
    disappointed: BTreeMap<u64, usize>,
    /// The futures in the line that are invited. Each will look, or leave.
    expected: usize,
    served: usize,
    next_number: u64,
}

struct Slot<G> {
    waiter: Waiter,
    /// How many came before it.
    number: u64,
    previous: Option<usize>,
    next: Option<usize>,
    /// It was woken to take something for itself, and has not looked yet.
    invited: bool,
    waker: Option<Waker>,
    gift: Option<G>,
}

impl<G> Waiters<G> {
    pub(super) fn new() -> Self {
        Self {
            slots: Slab::new(),
            first: None,
            last: None,
            uninvited: None,
            disappointed: BTreeMap::new(),
            expected: 0,
            served: 0,
            next_number: 0,
        }
    }

    #[inline]
    pub(super) fn any_waiting(&self) -> bool {
        self.first.is_some()
    }

    /// How many were served and have not looked yet.
    #[inline]
    pub(super) fn served(&self) -> usize {
        self.served
    }

    /// Joins the line, or keeps the place that `ticket` has in it.
    pub(super) fn wait(&mut self, ticket: &mut Option<usize>, waiter: Waiter, waker: &Waker) {
        let index = *ticket.get_or_insert_with(|| self.join(waiter));
        let slot = &mut self.slots[index];
        slot.waker = Some(waker.clone());
        if slot.invited {
            slot.invited = false;
            self.expected -= usize::from(slot.waiter == Waiter::Future);
            self.disappointed.insert(slot.number, index);
        }
    }

    fn join(&mut self, waiter: Waiter) -> usize {
        let index = self.slots.insert(Slot {
            waiter,
            number: self.next_number,
            previous: self.last,
            next: None,
            invited: false,
            waker: None,
            gift: None,
        });
        self.next_number += 1;
        match self.last.replace(index) {
            Some(last) => self.slots[last].next = Some(index),
            None => self.first = Some(index),
        }
        self.uninvited.get_or_insert(index);
        index
    }

    /// Takes a waiter out of the line, and leaves it its slot.
    fn unlink(&mut self, index: usize) {
        let Slot { waiter, number, previous, next, invited, .. } = self.slots[index];
        match previous {
            Some(previous) => self.slots[previous].next = next,
            None => self.first = next,
        }
        match next {
            Some(next) => self.slots[next].previous = previous,
            None => self.last = previous,
        }
        if self.uninvited == Some(index) {
            self.uninvited = next;
        } else if invited {
            self.expected -= usize::from(waiter == Waiter::Future);
        } else {
            self.disappointed.remove(&number);
        }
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
        if let Some(index) = ticket.take() {
            self.unlink(index);
            self.slots.remove(index);
        }
        got
    }

    /// Whether the oldest waiter can be handed something.
    pub(super) fn can_serve(&self) -> bool {
        self.first.is_some_and(|index| self.slots[index].waiter == Waiter::Future)
    }

    pub(super) fn serve(&mut self, gift: G) -> Option<Waker> {
        let index = self.first?;
        self.unlink(index);
        let slot = &mut self.slots[index];
        slot.gift = Some(gift);
        self.served += 1;
        slot.waker.take()
    }

    /// Wakes the oldest to take `count` things for themselves. A kept waiter may never come, so it
    /// is woken without being counted.
    pub(super) fn invite(&mut self, count: usize, wakers: &mut Wakers) {
        while self.expected < count
            && let Some(index) = self.next_to_invite()
        {
            let slot = &mut self.slots[index];
            slot.invited = true;
            self.expected += usize::from(slot.waiter == Waiter::Future);
            wakers.extend(slot.waker.take());
        }
    }

    fn next_to_invite(&mut self) -> Option<usize> {
        if let Some((_, index)) = self.disappointed.pop_first() {
            return Some(index);
        }
        let index = self.uninvited?;
        self.uninvited = self.slots[index].next;
        Some(index)
    }

    pub(super) fn wakers(&mut self) -> impl Iterator<Item = Waker> {
        self.slots.iter_mut().filter_map(|(_, slot)| slot.waker.take())
    }
}

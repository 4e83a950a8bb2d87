use super::waiters::{Waiters, Wakers};
use crate::retry_lead::RetryLead;
use std::{collections::VecDeque, mem};

pub(crate) type Entry<T> = (Label, T);

/// What the queue knows of an item.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    /// How many items were pushed before it.
    pub(super) place: u64,
    pub(super) requeues: u32,
    /// It has come back after a delay, so nothing relies on its being first.
    pub(super) was_delayed: bool,
}

/// A queue's items and waiters. Plain state: no lock, no task.
pub(crate) struct Store<T> {
    items: VecDeque<Entry<T>>,
    next_place: u64,
    pub(crate) capacity: usize,
    /// Room beyond the capacity, used up as items are taken: a channel's unmet demand.
    pub(crate) credit: usize,
    pub(crate) lifo: bool,
    pub(crate) closed: bool,
    /// Items with an acknowledging producer, which may yet come back.
    pub(crate) lent: usize,
    retry_lead: RetryLead,
    pub(super) pushers: Waiters<()>,
    pub(super) poppers: Waiters<Entry<T>>,
    /// After the close: what `is_over` said, without and with the lent, at the last wake-up.
    announced: Option<(bool, bool)>,
}

impl<T> Store<T> {
    pub(super) fn new(capacity: usize) -> Self {
        let (items, next_place, credit, lifo, closed, lent, announced) = Default::default();
        let (pushers, poppers) = (Waiters::new(), Waiters::new());
        Self {
            items,
            next_place,
            capacity,
            credit,
            lifo,
            closed,
            lent,
            retry_lead: RetryLead::default(),
            pushers,
            poppers,
            announced,
        }
    }

    /// An item that a waiting popper was given counts until it has looked, as it may be cancelled.
    pub(crate) fn len(&self) -> usize {
        self.items.len() + self.poppers.served()
    }

    /// Whether there is room that no waiting pusher was promised.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.room() > 0
    }

    #[inline]
    fn room(&self) -> usize {
        self.capacity.saturating_add(self.credit).saturating_sub(self.len() + self.pushers.served())
    }

    pub(crate) fn is_over(&self, counting_lent: bool) -> bool {
        self.closed && self.len() == 0 && !(counting_lent && self.lent > 0)
    }

    /// Whether it is closed, and every item that is left is lent or was requeued.
    pub(super) fn is_exhausted(&self) -> bool {
        self.closed
            && self.poppers.served() == 0
            && self.items.iter().rev().all(|(label, _)| label.requeues > 0)
    }

    #[inline]
    pub(crate) fn push(&mut self, item: T) {
        self.items
            .push_back((Label { place: self.next_place, requeues: 0, was_delayed: false }, item));
        self.next_place += 1;
    }

    /// Puts an item back in its old place, even if the queue is full or closed.
    pub(crate) fn restore(&mut self, entry: Entry<T>) {
        let place = self.items.partition_point(|other| other.0.place < entry.0.place);
        self.items.insert(place, entry);
    }

    #[inline]
    pub(crate) fn next(&mut self) -> Option<Entry<T>> {
        if self.lifo { self.items.pop_back() } else { self.items.pop_front() }
    }

    /// Like [`next`](Self::next), for an acknowledging producer, whose items may keep coming back.
    pub(super) fn next_to_lend(&mut self) -> Option<Entry<T>> {
        let is_new_due = !self.lifo && self.retry_lead.allowed() == 0;
        let new = is_new_due.then(|| self.items.iter().position(|(label, _)| !label.was_delayed));
        let (mut label, item) = match new.flatten() {
            Some(index) => self.items.remove(index)?,
            None => self.next()?,
        };
        match mem::take(&mut label.was_delayed) {
            true => self.retry_lead.count_retries(1),
            false => self.retry_lead.count_new(1),
        }
        Some((label, item))
    }

    pub(crate) fn take_all(&mut self) -> Vec<T> {
        std::iter::from_fn(|| self.next()).map(|entry| entry.1).collect()
    }

    /// Serves the waiters that can be, and gives their wakers. Called after every change, so a
    /// newcomer finds an item or room only if nobody is waiting for it, or a kept waiter is first.
    #[inline]
    pub(super) fn serve(&mut self) -> Option<Wakers> {
        let pop = self.poppers.any_waiting() && !self.items.is_empty();
        let push = self.pushers.any_waiting() && self.has_room();
        (pop || push || self.closed).then(|| self.serve_all())
    }

    fn serve_all(&mut self) -> Wakers {
        let mut wakers = Wakers::new();
        while self.poppers.can_serve()
            && let Some(entry) = self.next()
        {
            wakers.extend(self.poppers.serve(entry));
        }
        while self.pushers.can_serve() && self.has_room() {
            wakers.extend(self.pushers.serve(()));
        }
        self.poppers.invite(self.items.len(), &mut wakers);
        self.pushers.invite(self.room(), &mut wakers);
        let endings = (self.is_over(false), self.is_over(true));
        if self.closed && self.announced.replace(endings) != Some(endings) {
            wakers.extend(self.pushers.wakers().chain(self.poppers.wakers()));
        }
        wakers
    }
}

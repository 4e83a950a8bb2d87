use super::ready::Ready;
use crate::{CancelMode, Ending, StageError, Subscription, SubscriptionId, outlet::Inbox};
use slab::Slab;
use std::{
    collections::BTreeMap,
    mem,
    task::{Context, Poll, Waker},
};

/// One subscription of a consuming stage.
pub(super) struct Input<T: 'static> {
    pub(super) inbox: Inbox<T>,
    pub(super) mode: CancelMode,
    /// The producer's finishing does not end this stage.
    pub(super) stays: bool,
    /// The subscription that this one replaces, whose events come first.
    pub(super) after: Option<SubscriptionId>,
}

/// The subscriptions of a consuming stage, served in turn.
pub(super) struct Inputs<T: 'static> {
    entries: Slab<Entry<T>>,
    index_of: BTreeMap<SubscriptionId, usize>,
    /// The only input, if there is just one. It is polled with the task's waker, without `ready`.
    sole: Option<usize>,
    ready: Ready,
    all_cancelled: bool,
    /// A subscription has ended in a way that ends the stage once it has no other.
    pub(super) concluded: bool,
    /// A producer's failure that ends this stage.
    pub(super) failure: Option<StageError>,
}

struct Entry<T: 'static> {
    input: Input<T>,
    waker: Waker,
    /// The inputs that are `after` this one. They are not polled until it is removed.
    successors: Vec<usize>,
}

pub(super) enum Arrival {
    /// The input at this index has events.
    Events(usize),
    /// The input at this index has ended, and is to be removed.
    Ended(usize),
}

impl<T: Send + 'static> Input<T> {
    #[inline(always)]
    fn poll(&mut self, cx: &mut Context<'_>, index: usize, max: usize) -> Poll<Arrival> {
        if self.inbox.fetched.group_len() > 0 {
            // Left over from a callback that failed.
            return if max == 0 { Poll::Pending } else { Poll::Ready(Arrival::Events(index)) };
        }
        self.inbox.poll_receive(cx, 0, max).map(|count| match count {
            0 => Arrival::Ended(index),
            _ => Arrival::Events(index),
        })
    }
}

impl<T: Send + 'static> Inputs<T> {
    pub(super) fn new() -> Self {
        Self {
            entries: Slab::new(),
            index_of: BTreeMap::new(),
            sole: None,
            ready: Ready::default(),
            all_cancelled: false,
            concluded: false,
            failure: None,
        }
    }

    pub(super) fn add(&mut self, mut input: Input<T>) {
        self.concluded = false;
        self.all_cancelled = false;
        let index = self.entries.vacant_key();
        match input.after.and_then(|earlier| self.index_of.get(&earlier)) {
            Some(&earlier) => self.entries[earlier].successors.push(index),
            None => input.after = None,
        }
        self.index_of.insert(input.inbox.subscription.id(), index);
        let waker = self.ready.waker(index);
        self.entries.insert(Entry { input, waker, successors: Vec::new() });
        self.ready.mark_due(index);
        self.review_sole();
    }

    /// The number of inputs has changed.
    fn review_sole(&mut self) {
        if let Some(index) = self.sole.take() {
            // Its producer does not have its own waker.
            self.ready.mark_due(index);
        }
        if self.entries.len() == 1 {
            self.sole = self.index_of.values().next().copied();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(super) fn inbox(&mut self, index: usize) -> &mut Inbox<T> {
        &mut self.entries[index].input.inbox
    }

    /// Oldest first.
    pub(super) fn subscriptions(&self) -> impl Iterator<Item = &Subscription> {
        self.index_of.values().map(|&index| &self.entries[index].input.inbox.subscription)
    }

    /// Called again as each input ends, so a repeat must cost nothing.
    pub(super) fn cancel_all(&mut self) {
        if !mem::replace(&mut self.all_cancelled, true) {
            self.subscriptions().for_each(Subscription::cancel);
        }
    }

    /// Drops every input, which returns its events to its producer.
    pub(super) fn clear(&mut self) {
        self.sole = None;
        for index in mem::take(&mut self.index_of).into_values() {
            self.entries.remove(index);
        }
    }

    /// Looks for up to `max` events, or an ending.
    #[inline(always)]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, max: usize) -> Poll<Arrival> {
        match self.sole {
            Some(index) => self.entries[index].input.poll(cx, index, max),
            None => self.poll_in_turn(cx, max),
        }
    }

    #[inline(never)]
    fn poll_in_turn(&mut self, cx: &mut Context<'_>, max: usize) -> Poll<Arrival> {
        self.ready.collect(cx.waker());
        while let Some(index) = self.ready.next(max > 0) {
            let Some(Entry { input, waker, .. }) = self.entries.get_mut(index) else { continue };
            if input.after.is_some() {
                continue;
            }
            let arrival = input.poll(&mut Context::from_waker(waker), index, max);
            if arrival.is_ready() {
                self.ready.mark_due(index);
                return arrival;
            }
            if max == 0 {
                self.ready.defer(index);
            }
        }
        Poll::Pending
    }

    #[cold]
    pub(super) fn remove(&mut self, index: usize) -> (Subscription, Ending) {
        let Entry { input, successors, .. } = self.entries.remove(index);
        let Input { inbox, mode, stays, .. } = input;
        self.index_of.remove(&inbox.subscription.id());
        self.review_sole();
        let replaced = !successors.is_empty();
        for successor in successors {
            self.entries[successor].input.after = None;
            self.ready.mark_due(successor);
        }
        let ending = inbox.ending();
        match (&ending, mode) {
            (Ending::Finished, _) => self.concluded |= !stays,
            (Ending::Cancelled, CancelMode::Permanent) => self.concluded |= !replaced,
            (Ending::Failed(error), CancelMode::Permanent | CancelMode::Transient) => {
                self.failure.get_or_insert_with(|| error.clone());
                self.cancel_all();
            }
            _ => {}
        }
        (inbox.subscription.clone(), ending)
    }
}

use crate::{CancelMode, Ending, StageError, Subscription, SubscriptionId, outlet::Inbox};
use std::task::{Context, Poll};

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
    pub(super) list: Vec<Input<T>>,
    next: usize,
    /// A subscription has ended in a way that ends the stage once it has no other.
    pub(super) concluded: bool,
    /// A producer's failure that ends this stage.
    pub(super) failure: Option<StageError>,
}

pub(super) enum Arrival {
    /// The input at this index has events.
    Events(usize),
    /// The input at this index has ended, and is to be removed.
    Ended(usize),
}

impl<T: Send + 'static> Inputs<T> {
    pub(super) fn new() -> Self {
        Self { list: Vec::new(), next: 0, concluded: false, failure: None }
    }

    pub(super) fn add(&mut self, input: Input<T>) {
        self.concluded = false;
        self.list.push(input);
    }

    pub(super) fn subscriptions(&self) -> impl Iterator<Item = &Subscription> {
        self.list.iter().map(|input| &input.inbox.subscription)
    }

    /// Looks for up to `max` events, or an ending.
    #[inline(always)]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, max: usize) -> Poll<Arrival> {
        for _ in 0..self.list.len() {
            let index = if self.next < self.list.len() { self.next } else { 0 };
            self.next = index + 1;
            if let Some(earlier) = self.list[index].after {
                if self.subscriptions().any(|subscription| subscription.id() == earlier) {
                    continue;
                }
                self.list[index].after = None;
            }
            let inbox = &mut self.list[index].inbox;
            if inbox.fetched.group_len() > 0 {
                // Left over from a callback that failed.
                if max == 0 {
                    continue;
                }
                return Poll::Ready(Arrival::Events(index));
            }
            match inbox.poll_receive(cx, 0, max) {
                Poll::Ready(0) => return Poll::Ready(Arrival::Ended(index)),
                Poll::Ready(_) => return Poll::Ready(Arrival::Events(index)),
                Poll::Pending => {}
            }
        }
        Poll::Pending
    }

    #[cold]
    pub(super) fn remove(&mut self, index: usize) -> (Subscription, Ending) {
        let Input { inbox, mode, stays, .. } = self.list.remove(index);
        let ending = inbox.ending();
        let replaced = self.list.iter().any(|input| input.after == Some(inbox.subscription.id()));
        match (&ending, mode) {
            (Ending::Finished, _) => self.concluded |= !stays,
            (Ending::Cancelled, CancelMode::Permanent) => self.concluded |= !replaced,
            (Ending::Failed(error), CancelMode::Permanent | CancelMode::Transient) => {
                self.failure.get_or_insert_with(|| error.clone());
                self.subscriptions().for_each(Subscription::cancel);
            }
            _ => {}
        }
        (inbox.subscription.clone(), ending)
    }
}

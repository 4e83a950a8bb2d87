use super::Hub;
use crate::{
    CancelReason, Ending, Outlet, SettingError, SubscribeOptions, Subscription,
    contain::discard_each, control::Notice, dispatch::Fetched,
};
use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, atomic::Ordering},
    task::{Context, Poll},
    time::Duration,
};

/// The consumer's end of a subscription. Dropping it returns unhandled events to the producer.
pub struct Inbox<T: 'static> {
    hub: Arc<Hub<T>>,
    pub(crate) subscription: Subscription,
    /// Received and not yet handled.
    pub(crate) fetched: Fetched<T>,
}

impl<T: Send + 'static> Inbox<T> {
    /// Subscribes to a stage.
    pub fn subscribe(
        stage: &Outlet<T>,
        options: impl Into<SubscribeOptions<T>>,
    ) -> Result<Self, SettingError> {
        Self::open(&stage.hub, &options.into(), false)
    }

    /// Subscribes. Unless `lazy`, the first ask is part of that; otherwise the first poll makes it.
    pub(crate) fn open(
        hub: &Arc<Hub<T>>,
        options: &SubscribeOptions<T>,
        lazy: bool,
    ) -> Result<Self, SettingError> {
        let id = hub.update(|exchange| {
            let id = exchange.subscribe(options)?;
            hub.control.queue(Notice::Joined(id));
            if !lazy {
                exchange.top_up(id, 0);
            }
            Ok(id)
        })?;
        hub.control.wake();
        let subscription = Subscription::new(id, hub.clone());
        Ok(Self { hub: hub.clone(), subscription, fetched: Fetched::new() })
    }

    /// Makes the next 1 to `max` events the current group, or says that the subscription has ended
    /// by giving 0.
    ///
    /// Polling says that the previous group is handled, which renews the demand; `ask` adds to a
    /// manual one. With a `max` of 0 this does only that, and watches for the ending.
    #[inline(always)]
    pub fn poll_receive(&mut self, cx: &mut Context<'_>, ask: usize, max: usize) -> Poll<usize> {
        self.hub.poll_receive(cx, self.subscription.id, ask, max, &mut self.fetched)
    }

    /// How the subscription has ended, once a poll has said that it has.
    pub fn ending(&self) -> Ending {
        let ending = self.hub.update(|exchange| exchange.ending_for(self.subscription.id));
        ending.unwrap_or(Ending::Cancelled)
    }
}

impl<T: 'static> Inbox<T> {
    /// The handle to this subscription.
    pub fn subscription(&self) -> &Subscription {
        &self.subscription
    }

    /// What the producer has said with [`set_fetch_time`](crate::StageContext::set_fetch_time).
    #[inline]
    pub fn fetch_time(&self) -> Option<Duration> {
        self.hub.control.fetch_time()
    }

    /// Whether the producer has called [`allow_prefetch`](crate::StageContext::allow_prefetch).
    #[inline]
    pub fn allows_prefetch(&self) -> bool {
        self.hub.control.allows_prefetch.load(Ordering::Relaxed)
    }

    /// What the producer has said with [`set_exhausted`](crate::StageContext::set_exhausted).
    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.hub.control.is_exhausted()
    }

    /// Whether events have been delivered that are in no group yet.
    pub fn has_events(&self) -> bool {
        self.hub.update(|exchange| exchange.subscribers.queued(self.subscription.id) > 0)
    }

    /// Takes back its demand, and returns the events that it has not taken, as far as other
    /// subscribers could have those. Gives how many fewer it is owed.
    pub fn withdraw(&mut self) -> usize {
        self.hub.update(|exchange| exchange.withdraw(self.subscription.id, &mut self.fetched))
    }

    /// What the producer has [requested](crate::StageContext::request_room_for_waiting), or 0.
    pub fn room_for_waiting(&self) -> usize {
        self.hub.control.room_for_waiting.load(Ordering::Relaxed)
    }

    /// Makes everything that has been delivered the current group.
    pub fn receive_rest(&mut self) {
        let id = self.subscription.id;
        self.hub.update(|exchange| exchange.subscribers.take_rest(id, &mut self.fetched));
    }

    /// Takes the events of the current group. Any that are not taken are part of the next.
    #[inline]
    pub fn take_group(&mut self) -> impl ExactSizeIterator<Item = T> {
        let (count, events) = (self.fetched.group_len(), &mut self.fetched.events);
        // Unlike `take`, a mapped range lets a `Vec` that is extended with it trust its length.
        (0..count).map(|_| events.next().expect("the group is among the fetched events"))
    }
}

impl<T: 'static> Drop for Inbox<T> {
    fn drop(&mut self) {
        let id = self.subscription.id;
        // Not `VecDeque::from_iter` or `collect`. On Rust 1.95, those make a corrupt deque of an
        // exhausted `vec::IntoIter` (rust-lang/rust#162452).
        let mut unhandled = VecDeque::from(Vec::from_iter(mem::take(&mut self.fetched.events)));
        if self.hub.update(|exchange| exchange.leave(id, &mut unhandled)) {
            let reason = self.subscription.cancel_reason().cloned();
            self.hub.control.notify(Notice::Left(id, reason.unwrap_or(CancelReason::Dropped)));
        }
        discard_each(unhandled);
    }
}

impl<T> std::fmt::Debug for Inbox<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.subscription.fmt(f)
    }
}

use super::{Ending, Hub, SubscribeOptions, Subscription};
use crate::{SettingError, stage::Notice};
use std::{
    collections::VecDeque,
    sync::Arc,
    task::{Context, Poll},
};

/// The consumer's end of a subscription. Dropping it returns unhandled events to the producer.
pub struct Inbox<T: 'static> {
    hub: Arc<Hub<T>>,
    /// The handle to this subscription.
    pub subscription: Subscription,
    /// Received and not yet handled.
    pub events: VecDeque<T>,
    /// Whether the last poll left events behind at the producer.
    pub backlog: bool,
}

impl<T: Send + 'static> Inbox<T> {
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
        let subscription = Subscription { id, link: hub.clone() };
        Ok(Self { hub: hub.clone(), subscription, events: VecDeque::new(), backlog: false })
    }

    /// Adds between 1 and `max` to `events`, or gives the ending.
    ///
    /// Polling says that the previous group is handled, which renews the demand; `ask` adds to a
    /// manual one. With a `max` of 0 this does only that, and watches for the ending.
    pub fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        ask: usize,
        max: usize,
    ) -> Poll<Result<usize, Ending>> {
        let id = self.subscription.id;
        self.hub.update(|exchange| {
            exchange.subscribers.finish_handling(id);
            exchange.top_up(id, ask);
            let (count, emptied) = exchange.subscribers.take(id, &mut self.events, max);
            self.backlog = !emptied;
            if count > 0 {
                return Poll::Ready(Ok(count));
            }
            if emptied {
                if exchange.subscribers.is_cancelled(id) {
                    return Poll::Ready(Err(Ending::Cancelled));
                }
                if let Some(ending) = &exchange.ending {
                    return Poll::Ready(Err(ending.clone()));
                }
                exchange.subscribers.wait(id, cx.waker());
            }
            Poll::Pending
        })
    }
}

impl<T: 'static> Inbox<T> {
    /// Adds to `events` everything that has been delivered.
    pub fn take_rest(&mut self) {
        let id = self.subscription.id;
        self.hub.update(|exchange| exchange.subscribers.take(id, &mut self.events, usize::MAX));
    }
}

impl<T: 'static> Drop for Inbox<T> {
    fn drop(&mut self) {
        let id = self.subscription.id;
        if self.hub.update(|exchange| exchange.leave(id, &mut self.events)) {
            self.hub.control.notify(Notice::Left(id));
        }
    }
}

impl<T> std::fmt::Debug for Inbox<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.subscription.fmt(f)
    }
}

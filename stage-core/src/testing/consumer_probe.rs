use super::{PATIENCE, SILENCE};
use crate::{Demand, Ending, Outlet, SettingError, SubscribeOptions, Subscription, outlet::Inbox};
use std::{fmt, future::poll_fn, time::Duration};
use tokio::time::timeout;

/// A consumer driven by hand.
pub struct ConsumerProbe<T: 'static> {
    inbox: Inbox<T>,
}

impl<T: Send + 'static> ConsumerProbe<T> {
    /// Subscribes with manual demand.
    ///
    /// # Panics
    ///
    /// If the dispatcher needs more options; use [`with_options`](Self::with_options) then.
    pub fn new(producer: &Outlet<T>) -> Self {
        Self::with_options(producer, Demand::manual()).unwrap_or_else(|error| panic!("{error}"))
    }

    /// Subscribes with any options.
    pub fn with_options(
        producer: &Outlet<T>,
        options: impl Into<SubscribeOptions<T>>,
    ) -> Result<Self, SettingError> {
        Ok(Self { inbox: Inbox::subscribe(producer, options)? })
    }

    /// The probe's subscription.
    pub fn subscription(&self) -> &Subscription {
        &self.inbox.subscription
    }

    /// Asks for `count` more events.
    pub fn ask(&self, count: usize) {
        self.subscription().ask(count);
    }

    /// Cancels the subscription.
    pub fn cancel(&self) {
        self.subscription().cancel();
    }

    /// Takes what has arrived, up to `max`, waiting at most `patience` for the first event.
    ///
    /// Gives no events if none came, and the ending if the subscription is over.
    pub async fn receive(&mut self, max: usize, patience: Duration) -> Result<Vec<T>, Ending> {
        let arrival = poll_fn(|cx| self.inbox.poll_receive(cx, 0, max));
        match timeout(patience, arrival).await {
            Ok(0) => Err(self.inbox.ending()),
            count => Ok(self.inbox.fetched.events.by_ref().take(count.unwrap_or(0)).collect()),
        }
    }

    /// Takes the next `count` events. Panics after 5 s without one, or at an ending.
    pub async fn take(&mut self, count: usize) -> Vec<T> {
        let mut events = Vec::new();
        while events.len() < count {
            let got = events.len();
            match self.receive(count - got, PATIENCE).await {
                Ok(more) if more.is_empty() => panic!("expected {count} events, but {got} came"),
                Ok(more) => events.extend(more),
                Err(ending) => panic!("expected {count} events, but after {got} came {ending:?}"),
            }
        }
        events
    }

    /// Expects these events next.
    pub async fn expect(&mut self, expected: impl IntoIterator<Item = T>)
    where
        T: PartialEq + fmt::Debug,
    {
        let expected: Vec<T> = expected.into_iter().collect();
        assert_eq!(self.take(expected.len()).await, expected);
    }

    /// Expects no event and no ending for half a second.
    pub async fn expect_silence(&mut self) {
        match self.receive(usize::MAX, SILENCE).await {
            Ok(events) => assert!(events.is_empty(), "expected silence, {} came", events.len()),
            Err(ending) => panic!("expected silence, but came {ending:?}"),
        }
    }

    /// Expects the subscription to end with no further event, and says how it did.
    pub async fn expect_ending(&mut self) -> Ending {
        match self.receive(usize::MAX, PATIENCE).await {
            Ok(events) => panic!("expected an ending, but {} events came instead", events.len()),
            Err(ending) => ending,
        }
    }
}

impl<T> fmt::Debug for ConsumerProbe<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ConsumerProbe").field(&self.inbox).finish()
    }
}

use crate::{Emitter, Events, Failure, ProducerConsumer, RateLimiter};
use std::{fmt, marker::PhantomData};

/// A producer-consumer that passes events on no faster than a [`RateLimiter`] allows.
///
/// Keep a clone of the limiter to change the rate while it runs. The limit also holds while the
/// stage drains, so give it a demand that it can work off within its `shutdown_timeout`.
pub struct Throttle<T>(RateLimiter, PhantomData<fn(T) -> T>);

impl<T> Throttle<T> {
    /// A stage that takes one permit per event.
    pub fn new(limiter: RateLimiter) -> Self {
        Self(limiter, PhantomData)
    }
}

impl<T: Send + 'static> ProducerConsumer for Throttle<T> {
    type In = T;
    type Out = T;

    async fn handle_events(
        &mut self,
        mut events: Events<'_, T>,
        out: &mut Emitter<T>,
    ) -> Result<(), Failure> {
        while events.len() > 0 {
            let allowed = self.0.acquire(events.len()).await;
            out.extend(events.by_ref().take(allowed));
            out.flush();
        }
        Ok(())
    }
}

impl<T> fmt::Debug for Throttle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Throttle").field(&self.0.limit()).finish()
    }
}

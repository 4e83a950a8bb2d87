//! The ways to run the user's handlers. `blocking` has those for a thread.

use super::state::Job;
use crate::{Batch, BatchHandler, Failure, Processor};
use futures::future::BoxFuture;
use stage_core::isolate;
use std::time::Duration;

/// A way to run the user's processor on a message.
pub(crate) trait RunProcessor<T>: Send + Sync + 'static {
    type Output: Send + 'static;

    /// Whether the worker enforces the timeout, by dropping the future.
    const CANCELLABLE: bool;

    /// `slot` is full before and after. One that lends the message to a thread empties it
    /// meanwhile. The call itself may panic, as may the future.
    fn run(
        &self,
        slot: &mut Option<Job<T>>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send;
}

/// A handler that runs on the async threads.
pub(crate) struct Async<P>(pub(crate) P);

impl<T: Send + 'static, P: Processor<T>> RunProcessor<T> for Async<P> {
    type Output = P::Output;
    const CANCELLABLE: bool = true;

    #[inline(always)]
    fn run(
        &self,
        slot: &mut Option<Job<T>>,
        _: Option<Duration>,
    ) -> impl Future<Output = Result<P::Output, Failure>> + Send {
        self.0.process(
            &mut slot.as_mut().expect("a worker runs a processor only on a message").message,
        )
    }
}

/// A way to run the user's handler on a batch.
pub(crate) trait RunBatchHandler<U>: Send + Sync {
    fn call<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>>;
}

impl<U: Send + 'static, H: BatchHandler<U>> RunBatchHandler<U> for Async<H> {
    fn call<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(isolate(timeout, async { self.0.handle_batch(batch).await }))
    }
}

use super::{
    state::Job,
    worker::{Site, Worker},
};
use crate::{Failure, Processor};
use futures::future::BoxFuture;
use std::{sync::Arc, time::Duration};

/// A way to run the user's processor on a message.
pub(crate) trait Step<T>: Send + Sync + 'static {
    type Output: Send + 'static;

    /// Whether the worker enforces the timeout, by dropping the future.
    const CANCELLABLE: bool;

    /// `slot` is full before and after. A step that lends the message to a thread empties it
    /// meanwhile. The call itself may panic, as may the future.
    fn run(
        &self,
        slot: &mut Option<Job<T>>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send;
}

/// A handler that runs on the async threads.
pub(crate) struct Async<P>(pub(crate) P);

impl<T: Send + 'static, P: Processor<T>> Step<T> for Async<P> {
    type Output = P::Output;
    const CANCELLABLE: bool = true;

    #[inline(always)]
    fn run(
        &self,
        slot: &mut Option<Job<T>>,
        _: Option<Duration>,
    ) -> impl Future<Output = Result<P::Output, Failure>> + Send {
        self.0.process(&mut slot.as_mut().expect("a worker runs a step only on a message").message)
    }
}

/// Makes workers, each compiled for the user's own processor.
pub(crate) trait Staff<T, U>: Send + Sync {
    fn worker(self: Arc<Self>, site: Arc<Site<T, U>>, id: usize) -> BoxFuture<'static, ()>;
}

impl<T: Send + 'static, S: Step<T>> Staff<T, S::Output> for S {
    fn worker(self: Arc<Self>, site: Arc<Site<T, S::Output>>, id: usize) -> BoxFuture<'static, ()> {
        Box::pin(async move { Worker::new(&site, id).run(&*self).await })
    }
}

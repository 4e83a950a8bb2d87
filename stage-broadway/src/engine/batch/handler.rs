use crate::{
    Batch, BatchHandler, Failure,
    engine::{Async, Blocking},
};
use futures::future::BoxFuture;
use stage_core::isolate;
use std::time::Duration;

/// A way to run the user's handler on a batch.
pub(crate) trait RunBatchHandler<U>: Send + Sync {
    fn call<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>>;

    /// Says how many calls may run at once, before the first and whenever that changes.
    fn resize(&self, _concurrency: usize) {}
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

impl<U, F> RunBatchHandler<U> for Blocking<F>
where
    U: Send + 'static,
    F: Fn(&mut Batch<U>) -> Result<(), Failure> + Send + Sync + 'static,
{
    fn call<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let result;
            (*batch, result) = self.lend(batch.take(), timeout, |it, batch| it(batch)).await?;
            result
        })
    }
}

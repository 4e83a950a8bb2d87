use super::call::Handler;
use crate::{Batch, Failure};
use futures::future::BoxFuture;
use stage_core::isolate;
use std::time::Duration;

/// Any [`Handler`] of batches, as a trait object. It catches panics, and enforces the timeout.
pub(crate) trait BoxedHandler<U>: Send + Sync {
    fn call_on<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>>;
    fn set_concurrency(&self, concurrency: usize);
}

impl<U: Send + 'static, H: Handler<Batch<U>, Output = ()>> BoxedHandler<U> for H {
    fn call_on<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let mut slot = Some(batch.take());
            let call = async { self.call(&mut slot, timeout).await };
            let result = isolate(timeout.filter(|_| H::IS_CANCELLABLE), call).await;
            if let Some(returned) = slot {
                *batch = returned;
            }
            result
        })
    }

    fn set_concurrency(&self, concurrency: usize) {
        self.resize(concurrency);
    }
}

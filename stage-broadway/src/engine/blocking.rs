use super::{RunBatchHandler, handlers::RunProcessor, state::Job};
use crate::{Batch, Failure, Message};
use futures::future::BoxFuture;
use stage_core::__private::catch_sync;
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::Span;

/// A handler that runs on tokio's blocking threads.
pub(crate) struct Blocking<F>(Arc<F>);

impl<F: Send + Sync + 'static> Blocking<F> {
    pub(crate) fn new(handler: F) -> Self {
        Self(Arc::new(handler))
    }

    /// Lends `value` to a thread. It does not come back if the runtime is shutting down.
    async fn call<V: Send + 'static, R: Send + 'static>(
        &self,
        mut value: V,
        timeout: Option<Duration>,
    ) -> Result<(V, Result<R, Failure>), Failure>
    where
        F: Fn(&mut V) -> Result<R, Failure>,
    {
        let (handler, span) = (self.0.clone(), Span::current());
        let thread = tokio::task::spawn_blocking(move || {
            let began = Instant::now();
            let result = span.in_scope(|| catch_sync(|| handler(&mut value)).flatten());
            match timeout {
                Some(limit) if began.elapsed() > limit => (value, Err(Failure::timeout(limit))),
                _ => (value, result),
            }
        });
        Ok(thread.await?)
    }
}

impl<T, U, F> RunProcessor<T> for Blocking<F>
where
    T: Send + 'static,
    U: Send + 'static,
    F: Fn(&mut Message<T>) -> Result<U, Failure> + Send + Sync + 'static,
{
    type Output = U;
    const CANCELLABLE: bool = false;

    async fn run(
        &self,
        slot: &mut Option<Job<T>>,
        timeout: Option<Duration>,
    ) -> Result<U, Failure> {
        let Job { message, tag } = slot.take().ok_or("the message is gone")?;
        let (message, result) = self.call(message, timeout).await?;
        *slot = Some(Job { message, tag });
        result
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
            (*batch, result) = Blocking::call(self, batch.take(), timeout).await?;
            result
        })
    }
}

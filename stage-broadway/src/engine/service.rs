//! A tower service as a handler.

use super::{
    RunBatchHandler, RunProcessor,
    step::{Item, message_in},
    stop::Fatal,
};
use crate::{Batch, Failure};
use futures::future::BoxFuture;
use stage_core::{host::catch_sync, isolate};
use std::{future::poll_fn, time::Duration};
use tokio::sync::Mutex;
use tower_service::Service;

/// One service for all workers. Each in turn waits until it is ready, and makes its call.
///
/// One that has failed to get ready must not be used again, and leaves its failure in its place.
pub(crate) struct Shared<S>(Mutex<Result<S, Failure>>);

impl<S> Shared<S> {
    pub(crate) fn new(service: S) -> Self {
        Self(Mutex::new(Ok(service)))
    }

    /// The timeout begins when the service is ready.
    async fn call<R>(&self, request: R, timeout: Option<Duration>) -> Result<S::Response, Failure>
    where
        S: Service<R, Error: Into<Failure>>,
    {
        let mut turn = self.0.lock().await;
        let service = turn.as_mut().map_err(|failure| Fatal(failure.clone()))?;
        let ready = poll_fn(|cx| service.poll_ready(cx).map_err(Into::into));
        if let Err(failure) = isolate(None, ready).await {
            let broken = std::mem::replace(&mut *turn, Err(failure.clone()));
            super::job::discard(broken);
            return Err(Fatal(failure).into());
        }
        let response = catch_sync(|| service.call(request))?;
        drop(turn);
        isolate(timeout, async { response.await.map_err(Into::into) }).await
    }
}

impl<D, S> RunProcessor<D> for Shared<S>
where
    D: Clone + Send + 'static,
    S: Service<D, Response: Send + 'static, Error: Into<Failure>, Future: Send> + Send + 'static,
{
    type Output = S::Response;
    const CANCELLABLE: bool = false;

    fn run<I: Item<Data = D>>(
        &self,
        slot: &mut Option<I>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<S::Response, Failure>> + Send {
        Shared::call(self, message_in(slot).data.clone(), timeout)
    }
}

impl<U, S> RunBatchHandler<U> for Shared<S>
where
    U: Clone + Send + 'static,
    S: Service<Vec<U>, Error: Into<Failure>, Future: Send> + Send + 'static,
{
    fn call<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(isolate(None, async move {
            let items = batch.to_vec();
            Shared::call(self, items, timeout).await.map(drop)
        }))
    }
}

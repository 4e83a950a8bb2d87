//! A tower service as a handler.

use super::call::{Handler, Holder, argument_in};
use crate::{Batch, Failure, Message, engine::link::Fatal};
use stage_core::{host::catch_sync, isolate};
use std::{future::poll_fn, time::Duration};
use tokio::sync::Mutex;
use tower_service::Service;

/// One service for all workers. Each in turn waits until it is ready, and makes its call.
///
/// One that has failed to get ready must not be used again, and leaves its failure in its place.
pub(crate) struct SharedService<S>(Mutex<Result<S, Failure>>);

impl<S> SharedService<S> {
    pub(crate) fn new(service: S) -> Self {
        Self(Mutex::new(Ok(service)))
    }

    /// The timeout begins when the service is ready.
    async fn request<R>(
        &self,
        request: R,
        timeout: Option<Duration>,
    ) -> Result<S::Response, Failure>
    where
        S: Service<R, Error: Into<Failure>>,
    {
        let mut turn = self.0.lock().await;
        let service = turn.as_mut().map_err(|failure| Fatal(failure.clone()))?;
        let ready = poll_fn(|cx| service.poll_ready(cx).map_err(Into::into));
        if let Err(failure) = isolate(None, ready).await {
            let broken = std::mem::replace(&mut *turn, Err(failure.clone()));
            stage_core::contain::discard(broken);
            return Err(Fatal(failure).into());
        }
        let response = catch_sync(|| service.call(request))?;
        drop(turn);
        isolate(timeout, async { response.await.map_err(Into::into) }).await
    }
}

impl<D, S> Handler<Message<D>> for SharedService<S>
where
    D: Clone + Send + 'static,
    S: Service<D, Response: Send + 'static, Error: Into<Failure>, Future: Send> + Send + 'static,
{
    type Output = S::Response;
    const IS_CANCELLABLE: bool = false;

    fn call<H: Holder<Argument = Message<D>>>(
        &self,
        slot: &mut Option<H>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<S::Response, Failure>> + Send {
        self.request(argument_in(slot).data.clone(), timeout)
    }
}

impl<U, S> Handler<Batch<U>> for SharedService<S>
where
    U: Clone + Send + 'static,
    S: Service<Vec<U>, Error: Into<Failure>, Future: Send> + Send + 'static,
{
    type Output = ();
    const IS_CANCELLABLE: bool = false;

    async fn call<H: Holder<Argument = Batch<U>>>(
        &self,
        slot: &mut Option<H>,
        timeout: Option<Duration>,
    ) -> Result<(), Failure> {
        let items = argument_in(slot).to_vec();
        self.request(items, timeout).await.map(drop)
    }
}

//! Futures that request a stop.

use crate::Failure;
use futures::{FutureExt, future::BoxFuture};
use stage_core::{host::catch_sync, isolate};

/// Listens from now on, so that a signal during the start is not missed.
pub(super) fn interrupt_or_terminate() -> Result<BoxFuture<'static, ()>, Failure> {
    let listening = catch_sync(listen).and_then(|listening| Ok(listening?));
    listening.map_err(|cause| {
        format!("cannot listen for signals; the runtime needs `enable_io`: {cause}").into()
    })
}

#[cfg(unix)]
fn listen() -> std::io::Result<BoxFuture<'static, ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(Box::pin(async move {
        futures::future::select(interrupt.recv().boxed(), terminate.recv().boxed()).await;
    }))
}

#[cfg(windows)]
fn listen() -> std::io::Result<BoxFuture<'static, ()>> {
    let mut ctrl_c = tokio::signal::windows::ctrl_c()?;
    Ok(Box::pin(async move { ctrl_c.recv().map(drop).await }))
}

/// A trigger that panics counts as having fired.
pub(super) fn isolated(trigger: BoxFuture<'static, ()>) -> BoxFuture<'static, ()> {
    isolate(None, trigger.map(Ok)).map(drop).boxed()
}

//! Futures that request a stop.

use crate::Failure;
use futures::{FutureExt, future::BoxFuture};
use stage_core::{host::catch_sync, isolate};

pub(super) type StopTrigger = BoxFuture<'static, ()>;

/// Gives the first SIGINT or SIGTERM, and the second SIGINT. It listens from now on, so that a
/// signal during the start is not missed.
pub(super) fn listen_for_signals() -> Result<(StopTrigger, StopTrigger), Failure> {
    let listening = catch_sync(triggers).and_then(|listening| Ok(listening?));
    listening.map_err(|cause| {
        format!("cannot listen for signals; the runtime needs `enable_io`: {cause}").into()
    })
}

#[cfg(unix)]
fn triggers() -> std::io::Result<(StopTrigger, StopTrigger)> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut interrupts = signal(SignalKind::interrupt())?;
    let first = async move {
        futures::future::select(interrupt.recv().boxed(), terminate.recv().boxed()).await;
    };
    let second = async move {
        interrupts.recv().await;
        interrupts.recv().await;
    };
    Ok((first.boxed(), second.boxed()))
}

#[cfg(windows)]
fn triggers() -> std::io::Result<(StopTrigger, StopTrigger)> {
    use tokio::signal::windows::ctrl_c;
    let (mut first, mut both) = (ctrl_c()?, ctrl_c()?);
    let second = async move {
        both.recv().await;
        both.recv().await;
    };
    Ok((async move { first.recv().map(drop).await }.boxed(), second.boxed()))
}

/// A trigger that panics counts as having fired.
pub(super) fn isolate_trigger(trigger: StopTrigger) -> StopTrigger {
    isolate(None, trigger.map(Ok)).map(drop).boxed()
}

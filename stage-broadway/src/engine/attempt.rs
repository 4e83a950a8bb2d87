//! One try of a processor, in pieces: its first poll passes through no `.await` of the worker's.
//!
//! The future is held in an `Option`, so that it too is dropped where a panic is caught.

use crate::Failure;
use stage_core::{__private::catch_sync, isolate};
use std::{
    future::poll_fn,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};
use tracing::Span;

/// Runs the user's code inside the span, and catches its panic.
#[inline(always)]
pub(super) fn in_span<R>(span: &Option<Span>, code: impl FnOnce() -> R) -> Result<R, Failure> {
    let _entered = span.as_ref().map(Span::enter);
    catch_sync(code)
}

/// Polls the work, and drops it if that finished it.
#[inline(always)]
pub(super) fn advance<F: Future>(
    mut work: Pin<&mut Option<F>>,
    cx: &mut Context<'_>,
) -> Poll<F::Output> {
    let output = ready!(work.as_mut().as_pin_mut().map_or(Poll::Pending, |work| work.poll(cx)));
    work.set(None);
    Poll::Ready(output)
}

/// Waits for a handler whose first poll was pending.
pub(super) async fn resume<U>(
    mut work: Pin<&mut Option<impl Future<Output = Result<U, Failure>>>>,
    span: &Option<Span>,
    timeout: Option<Duration>,
) -> Result<U, Failure> {
    let mut woken = false;
    let rest = poll_fn(|cx| {
        let _entered = span.as_ref().map(Span::enter);
        if mem::replace(&mut woken, true) { advance(work.as_mut(), cx) } else { Poll::Pending }
    });
    let result = isolate(timeout, rest).await;
    // Work that is cancelled has failed already, whatever its destructors do.
    result.inspect_err(|_| drop(in_span(span, || work.set(None))))
}

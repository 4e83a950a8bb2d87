//! One call of a handler, in pieces: its first poll passes through no `.await` of the worker's.
//!
//! The future is held in an `Option`, so that it too is dropped where a panic is caught.

use crate::Failure;
use stage_core::{host::catch_sync, isolate};
use std::{
    future::poll_fn,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};
use tracing::Span;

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

/// Waits for a handler whose first poll was pending. Only now is a timer set.
pub(super) async fn resume<U>(
    mut work: Pin<&mut Option<impl Future<Output = Result<U, Failure>>>>,
    span: &Span,
    timeout: Option<Duration>,
) -> Result<U, Failure> {
    let mut woken = false;
    let rest = poll_fn(|cx| match mem::replace(&mut woken, true) {
        true => span.in_scope(|| advance(work.as_mut(), cx)),
        false => Poll::Pending,
    });
    let result = isolate(timeout, rest).await;
    // Work that is cancelled has failed already, whatever its destructors do.
    result.inspect_err(|_| drop(span.in_scope(|| catch_sync(|| work.set(None)))))
}

/// A span that is entered for a whole run. Unlike `Span::entered`, this can be part of a future
/// that is `Send`. It must be left before any wait.
pub(super) struct InSpan(Span);

impl InSpan {
    #[inline]
    pub(super) fn enter(span: Span) -> Self {
        span.with_subscriber(|(id, subscriber)| subscriber.enter(id));
        Self(span)
    }

    #[inline]
    pub(super) fn exit(mut self) -> Span {
        self.0.with_subscriber(|(id, subscriber)| subscriber.exit(id));
        mem::replace(&mut self.0, Span::none())
    }
}

impl Drop for InSpan {
    #[inline]
    fn drop(&mut self) {
        self.0.with_subscriber(|(id, subscriber)| subscriber.exit(id));
    }
}

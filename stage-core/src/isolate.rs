use crate::{
    Failure,
    contain::{discard, log_panic},
};
use pin_project::{pin_project, pinned_drop};
use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};
use tokio::{
    task::coop::{Unconstrained, unconstrained},
    time::{Sleep, sleep},
};

/// Runs `work`, turning a panic or a run past `timeout` into a [`Failure`] of that kind.
///
/// At the timeout `work` is dropped. Work that is ready at once costs no timer. Dropping the
/// future drops `work`, and only logs a panic in that.
pub fn isolate<T>(
    timeout: Option<Duration>,
    work: impl Future<Output = Result<T, Failure>>,
) -> impl Future<Output = Result<T, Failure>> {
    Isolated { work: Some(work), timeout, timer: None }
}

/// Written out, and with its timer boxed, so that it is little more to move than its work.
#[pin_project(PinnedDrop)]
struct Isolated<F> {
    #[pin]
    work: Option<F>,
    timeout: Option<Duration>,
    /// Unconstrained: work that uses up the task's budget on every poll must not hide the timeout.
    timer: Option<Pin<Box<Unconstrained<Sleep>>>>,
}

impl<T, F: Future<Output = Result<T, Failure>>> Future for Isolated<F> {
    type Output = Result<T, Failure>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let work = this.work.as_mut().as_pin_mut().expect("polled after completion");
        let result = match catch_sync(|| work.poll(cx)) {
            Ok(Poll::Ready(result)) => result,
            Ok(Poll::Pending) => {
                let Some(limit) = *this.timeout else { return Poll::Pending };
                let timer = this.timer.get_or_insert_with(|| Box::pin(unconstrained(sleep(limit))));
                ready!(timer.as_mut().poll(cx));
                Err(Failure::timeout(limit))
            }
            Err(panic) => Err(panic),
        };
        // The work's destructors can panic too.
        let dropped = catch_sync(|| this.work.set(None));
        Poll::Ready(match (result, dropped) {
            (Ok(output), Err(panic)) => {
                discard(output);
                Err(panic)
            }
            (result, _) => result,
        })
    }
}

#[pinned_drop]
impl<F> PinnedDrop for Isolated<F> {
    #[inline]
    fn drop(self: Pin<&mut Self>) {
        if self.work.is_some() {
            log_panic(|| self.project().work.set(None));
        }
    }
}

/// [`isolate`] without a timeout.
#[inline]
pub(crate) async fn catch<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let mut work = pin!(work);
    poll_fn(|cx| catch_sync(|| work.as_mut().poll(cx))?).await
}

/// Runs `work`, turning a panic into a [`Failure`].
#[inline]
pub fn catch_sync<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).map_err(Failure::panic)
}

use crate::Failure;
use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    task::Poll,
    time::Duration,
};

/// Runs `work`, turning a panic or a run past `timeout` into a [`Failure`] of that kind.
///
/// At the timeout `work` is dropped. Work that is ready at once costs no timer.
pub async fn isolate<T>(
    timeout: Option<Duration>,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let mut work = pin!(work);
    let mut timer = pin!(None);
    poll_fn(|cx| {
        if let Poll::Ready(result) = catch_sync(|| work.as_mut().poll(cx))? {
            return Poll::Ready(result);
        }
        let Some(limit) = timeout else { return Poll::Pending };
        if timer.is_none() {
            // Work that uses up the task's budget on every poll must not hide the timeout.
            timer.set(Some(tokio::task::coop::unconstrained(tokio::time::sleep(limit))));
        }
        match timer.as_mut().as_pin_mut() {
            Some(timer) => timer.poll(cx).map(|()| Err(Failure::timeout(limit))),
            None => Poll::Pending,
        }
    })
    .await
}

/// [`isolate`] without a timeout.
#[inline]
pub async fn catch<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let mut work = pin!(work);
    poll_fn(|cx| catch_sync(|| work.as_mut().poll(cx))?).await
}

/// Runs `work`, turning a panic into a [`Failure`].
#[inline]
pub fn catch_sync<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).map_err(Failure::panic)
}

use super::call::{Handler, Holder};
use crate::Failure;
use parking_lot::Mutex;
use stage_core::{contain::Contained, host::catch_sync};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::Span;

/// A handler that runs on tokio's blocking threads.
pub(crate) struct Blocking<F>(Arc<F>);

/// A value on its way to a thread, or back. Dropping this returns it to its slot, unless the thread
/// has it. So a call that is cancelled while it waits for a thread never starts.
struct Loan<'a, V> {
    slot: &'a mut Option<V>,
    lent: Arc<Mutex<Option<Contained<V>>>>,
}

impl<V> Drop for Loan<'_, V> {
    fn drop(&mut self) {
        *self.slot = self.lent.lock().take().map(Contained::into_inner);
    }
}

impl<F: Send + Sync + 'static> Blocking<F> {
    pub(crate) fn new(handler: F) -> Self {
        Self(Arc::new(handler))
    }

    /// Lends what `slot` holds to a thread, which runs `call` on it.
    pub(super) async fn lend<V: Send + 'static, R: Send + 'static>(
        &self,
        slot: &mut Option<V>,
        timeout: Option<Duration>,
        call: fn(&F, &mut V) -> Result<R, Failure>,
    ) -> Result<R, Failure> {
        let lent = Arc::new(Mutex::new(slot.take().map(Contained::new)));
        let _loan = Loan { slot, lent: lent.clone() };
        let (handler, span) = (Arc::downgrade(&self.0), Span::current());
        let thread = tokio::task::spawn_blocking(move || {
            let cancelled = "the call was cancelled";
            let (mut value, began) = (lent.lock().take().ok_or(cancelled)?, Instant::now());
            let handler = Contained::new(handler.upgrade().ok_or(cancelled)?);
            let result = span
                .in_scope(|| catch_sync(|| call(&handler, &mut value)).flatten())
                .map(Contained::new);
            *lent.lock() = Some(value);
            match timeout {
                Some(limit) if began.elapsed() > limit => Err(Failure::timeout(limit)),
                _ => result,
            }
        });
        thread.await?.map(Contained::into_inner)
    }
}

impl<A, U, F> Handler<A> for Blocking<F>
where
    U: Send + 'static,
    F: Fn(&mut A) -> Result<U, Failure> + Send + Sync + 'static,
{
    type Output = U;
    const IS_CANCELLABLE: bool = false;

    fn call<H: Holder<Argument = A>>(
        &self,
        slot: &mut Option<H>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<U, Failure>> + Send {
        self.lend(slot, timeout, |handler, holder| handler(holder.argument()))
    }
}

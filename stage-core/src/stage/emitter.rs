use super::StageContext;
use crate::{contain::discard_each, control::Control, outlet::Hub};
use std::{fmt, future::poll_fn, mem, pin::pin, sync::Arc, task::Poll};

/// Where an emitter's events go when it is flushed.
pub(crate) trait Sink<T>: Send + Sync {
    /// Takes all of them.
    fn accept(&self, events: &mut Vec<T>);
}

impl<T: Send + 'static> Sink<T> for Hub<T> {
    fn accept(&self, events: &mut Vec<T>) {
        self.update(|exchange| exchange.emit(events));
    }
}

/// Collects the events that a callback emits.
///
/// They travel on together when the callback returns, even with an error, and before a wait in
/// [`until_stopped`](Self::until_stopped) or [`until_interrupted`](Self::until_interrupted). Call
/// [`flush`](Self::flush) before any other long wait.
pub struct Emitter<T> {
    pub(super) staged: Vec<T>,
    pub(crate) sink: Arc<dyn Sink<T>>,
    pub(super) context: StageContext,
    /// The callback flushed or was interrupted, so it is not idling.
    pub(crate) active: bool,
}

impl<T> Emitter<T> {
    pub(crate) fn new(sink: Arc<dyn Sink<T>>, context: StageContext) -> Self {
        Self { staged: Vec::new(), sink, context, active: false }
    }

    /// Emits an event. Beyond demand, it waits in the stage's buffer.
    #[inline]
    pub fn push(&mut self, event: T) {
        self.staged.push(event);
    }

    /// Emits all these events.
    #[inline]
    pub fn extend(&mut self, events: impl IntoIterator<Item = T>) {
        append(&mut self.staged, events.into_iter());
    }

    /// Sends on what was emitted so far.
    pub fn flush(&mut self) {
        if !self.staged.is_empty() {
            self.active = true;
            self.sink.accept(&mut self.staged);
        }
    }

    /// The context of this stage.
    pub fn context(&self) -> &StageContext {
        &self.context
    }

    /// Waits for `future`, or drops it and gives `None` once a stop is requested.
    pub async fn until_stopped<F: Future>(&mut self, future: F) -> Option<F::Output> {
        self.until(future, Control::is_stopping).await
    }

    /// Waits for `future`, or drops it and gives `None` once the stage has something else to do:
    /// a stop, a [`call`](crate::StageHandle::call), its timer or another hook.
    ///
    /// On `None`, return [`Flow::Continue`](crate::Flow::Continue); the callback is called again
    /// straight after. Prefer this wherever dropping `future` loses nothing.
    pub async fn until_interrupted<F: Future>(&mut self, future: F) -> Option<F::Output> {
        self.until(future, Control::needs_attention).await
    }

    async fn until<F: Future>(
        &mut self,
        future: F,
        give_up: fn(&Control) -> bool,
    ) -> Option<F::Output> {
        if self.context.control.is_stopping() {
            return None;
        }
        let mut future = pin!(future);
        if let Poll::Ready(output) = poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx))).await {
            return Some(output);
        }
        self.flush();
        let mut interruption = pin!(self.context.control.wait_until(give_up));
        let mut polled = true;
        let output = poll_fn(|cx| {
            if !mem::take(&mut polled)
                && let Poll::Ready(output) = future.as_mut().poll(cx)
            {
                return Poll::Ready(Some(output));
            }
            interruption.as_mut().poll(cx).map(|()| None)
        })
        .await;
        self.active |= output.is_none();
        output
    }
}

/// `Vec::extend` is vectorized only with the standard library's own iterators. This loop is with
/// any: its `push` never has to grow the buffer, which is a local that nothing can alias.
#[inline(never)]
fn append<T>(staged: &mut Vec<T>, mut events: impl Iterator<Item = T>) {
    /// Puts the buffer back, also if the iterator panics.
    struct Borrowed<'a, T>(Vec<T>, &'a mut Vec<T>);

    impl<T> Drop for Borrowed<'_, T> {
        #[inline]
        fn drop(&mut self) {
            mem::swap(&mut self.0, self.1);
        }
    }

    let mut buffer = Borrowed(mem::take(staged), staged);
    while buffer.0.len() != buffer.0.capacity() {
        let Some(event) = events.next() else { return };
        buffer.0.push(event);
    }
    drop(buffer);
    staged.extend(events);
}

impl<T> Drop for Emitter<T> {
    fn drop(&mut self) {
        discard_each(self.staged.drain(..));
    }
}

impl<T> Extend<T> for Emitter<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, events: I) {
        Self::extend(self, events);
    }
}

impl<T> fmt::Debug for Emitter<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Emitter").field("staged", &self.staged.len()).finish_non_exhaustive()
    }
}

use super::{Control, StageContext};
use crate::outlet::Hub;
use std::{collections::VecDeque, fmt, future::poll_fn, mem, pin::pin, sync::Arc, task::Poll};

/// Where an emitter's events go when it is flushed.
pub(crate) trait Sink<T>: Send + Sync {
    fn accept(&self, events: &mut VecDeque<T>);
}

impl<T: Send + 'static> Sink<T> for Hub<T> {
    fn accept(&self, events: &mut VecDeque<T>) {
        self.update(|exchange| exchange.emit(events));
    }
}

/// Collects the events that a callback emits.
///
/// They travel on together when the callback returns, even with an error, and before a wait in
/// [`until_stopped`](Self::until_stopped) or [`until_interrupted`](Self::until_interrupted). Call
/// [`flush`](Self::flush) before any other long wait.
pub struct Emitter<T> {
    staged: Vec<T>,
    pub(crate) sink: Arc<dyn Sink<T>>,
    context: StageContext,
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

    #[inline]
    pub(crate) fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Sends on what was emitted so far.
    pub fn flush(&mut self) {
        if !self.staged.is_empty() {
            self.active = true;
            let mut events = VecDeque::from(mem::take(&mut self.staged));
            self.sink.accept(&mut events);
            self.staged = events.into();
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

    #[inline]
    pub(crate) fn drain(&mut self) -> std::vec::Drain<'_, T> {
        self.staged.drain(..)
    }

    /// Lends the staged events to `take`, which must leave none, and keeps its buffer.
    #[inline]
    pub(crate) fn hand_over<R>(&mut self, take: impl FnOnce(&mut VecDeque<T>) -> R) -> R {
        let mut events = VecDeque::from(mem::take(&mut self.staged));
        let result = take(&mut events);
        events.clear();
        self.staged = events.into();
        result
    }
}

/// Written so that the loop can be vectorized. `Vec` fills quickly only from the standard library's
/// own iterators, such as a range; and as an argument, `events` is known to alias nothing.
#[inline(never)]
fn append<T>(staged: &mut Vec<T>, mut events: impl Iterator<Item = T>) {
    let promised = events.size_hint().0;
    let next =
        |_| events.next().expect("an iterator gives as many items as its `size_hint` promises");
    staged.extend((0..promised).map(next));
    for event in events {
        staged.push(event);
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

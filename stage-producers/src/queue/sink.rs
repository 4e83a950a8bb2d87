use super::{Ends, Waiter};
use crate::PushError;
use futures::Sink;
use stage_core::contain::discard;
use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

/// A [`Sink`] into a queue or a channel. Closing it flushes it, and leaves the queue open.
///
/// After a cancelled `send` it keeps the item for its next flush, and holds no room meanwhile.
#[must_use = "a sink does nothing until items are sent into it"]
pub struct QueueSink<T> {
    ends: Arc<Ends<T>>,
    item: Option<T>,
    ticket: Option<usize>,
}

impl<T> QueueSink<T> {
    pub(crate) fn new(ends: Arc<Ends<T>>) -> Self {
        Self { ends, item: None, ticket: None }
    }
}

impl<T> Unpin for QueueSink<T> {}

impl<T> Sink<T> for QueueSink<T> {
    type Error = PushError<T>;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        let Self { ends, item, ticket } = self.get_mut();
        if item.is_some() {
            ready!(ends.shared.poll_push(cx, Waiter::Kept, ticket, item));
        }
        Poll::Ready(item.take().map(PushError::Closed).map_or(Ok(()), Err))
    }

    fn start_send(mut self: Pin<&mut Self>, item: T) -> Result<(), Self::Error> {
        if self.item.is_some() {
            return Err(PushError::Full(item));
        }
        self.item = Some(item);
        Ok(())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.poll_ready(cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.poll_ready(cx)
    }
}

impl<T> Drop for QueueSink<T> {
    fn drop(&mut self) {
        self.ends.shared.leave(&mut self.ticket, true);
        discard(self.item.take());
    }
}

impl<T> fmt::Debug for QueueSink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueSink").finish_non_exhaustive()
    }
}

use super::Inbox;
use crate::{Ending, StageError, Subscription};
use futures::{Stream, stream::FusedStream};
use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

/// A stage's events as a [`Stream`]. Made by [`Outlet::stream`](crate::Outlet::stream).
///
/// Nothing is asked for until it is polled. If the stage fails, the last item is the cause.
/// Dropping it cancels the subscription and returns unread events to the stage.
#[must_use = "streams do nothing unless polled"]
pub struct EventStream<T: 'static> {
    pub(super) inbox: Inbox<T>,
    pub(super) ended: bool,
}

impl<T> EventStream<T> {
    /// The subscription behind the stream.
    pub fn subscription(&self) -> &Subscription {
        &self.inbox.subscription
    }
}

impl<T> Unpin for EventStream<T> {}

impl<T: Send> Stream for EventStream<T> {
    type Item = Result<T, StageError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.inbox.fetched.group_len() == 0 && !self.ended {
            let budget = ready!(tokio::task::coop::poll_proceed(cx));
            let received = ready!(self.inbox.poll_receive(cx, 0, usize::MAX));
            budget.made_progress();
            self.ended = received == 0;
            if self.ended
                && let Ending::Failed(error) = self.inbox.ending()
            {
                return Poll::Ready(Some(Err(error)));
            }
        }
        Poll::Ready(self.inbox.fetched.events.next().map(Ok))
    }
}

impl<T: Send> FusedStream for EventStream<T> {
    fn is_terminated(&self) -> bool {
        self.ended
    }
}

impl<T> fmt::Debug for EventStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EventStream").field(self.subscription()).finish()
    }
}

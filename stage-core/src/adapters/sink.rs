use crate::{Consumer, Events, Failure};
use futures::{Sink, SinkExt};
use std::{fmt, future::poll_fn, marker::PhantomData};

/// A consumer that feeds a [`Sink`]. It flushes after each group and closes the sink at the end.
///
/// Wrap a sink that is not `Unpin` in `Box::pin`.
pub struct SinkConsumer<T, S>(S, PhantomData<fn(T)>);

impl<T, S: Sink<T>> SinkConsumer<T, S> {
    /// A consumer of the items that `sink` takes.
    pub fn new(sink: S) -> Self {
        Self(sink, PhantomData)
    }

    /// The sink inside.
    pub fn into_inner(self) -> S {
        self.0
    }
}

impl<T, S> Consumer for SinkConsumer<T, S>
where
    T: Send + 'static,
    S: Sink<T, Error: Into<Failure>> + Unpin + Send + 'static,
{
    type Event = T;

    async fn handle_events(&mut self, mut events: Events<'_, T>) -> Result<(), Failure> {
        // An event is taken only when the sink is ready, so a failing sink loses no others.
        while events.len() > 0 {
            poll_fn(|cx| self.0.poll_ready_unpin(cx)).await.map_err(Into::into)?;
            if let Some(event) = events.next() {
                self.0.start_send_unpin(event).map_err(Into::into)?;
            }
        }
        self.0.flush().await.map_err(Into::into)
    }

    async fn prepare_for_draining(&mut self) -> Result<(), Failure> {
        self.0.close().await.map_err(Into::into)
    }
}

impl<T, S: fmt::Debug> fmt::Debug for SinkConsumer<T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SinkConsumer").field(&self.0).finish()
    }
}

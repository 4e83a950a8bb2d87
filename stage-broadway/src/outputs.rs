use crate::{Message, engine::Reader};
use futures::Stream;
use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

/// The outputs of a pipeline, each as a message. Made by
/// [`start_stream`](crate::PipelineBuilder::start_stream).
///
/// Settling one settles the message that it came from, or its part of that. One that fails goes to
/// the pipeline's failure handler, and one that is dropped is requeued. The stream ends after the
/// last output; [`Pipeline::join`](crate::Pipeline::join) then says why.
///
/// Dropping the stream stops the pipeline. No more steps start, and whatever was not read is
/// released. Cancelling a `next` loses nothing.
#[must_use = "dropping it stops the pipeline"]
pub struct Outputs<U>(pub(crate) Reader<U>);

/// The data of a pipeline's outputs, each acknowledged as it is taken. Made by [`Outputs::acked`].
#[must_use = "dropping it stops the pipeline"]
pub struct Acked<U>(Reader<U>);

impl<U> Outputs<U> {
    /// Gives the data alone. Each output has succeeded once it is taken, so a crash loses the one
    /// that the reader is working on.
    pub fn acked(self) -> Acked<U> {
        Acked(self.0)
    }
}

impl<U> Stream for Outputs<U> {
    type Item = Message<U>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message<U>>> {
        self.get_mut().0.poll_message(cx)
    }
}

impl<U> Stream for Acked<U> {
    type Item = U;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<U>> {
        self.get_mut().0.poll_acked(cx)
    }
}

// No output is ever pinned.
impl<U> Unpin for Outputs<U> {}
impl<U> Unpin for Acked<U> {}

impl<U> fmt::Debug for Outputs<U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outputs").finish_non_exhaustive()
    }
}

impl<U> fmt::Debug for Acked<U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acked").finish_non_exhaustive()
    }
}

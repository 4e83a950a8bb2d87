//! A message as a step holds it.

use crate::{
    Message,
    engine::job::{Group, Job, Tag, append, discard},
};
use stage_core::host::Receipt;
use std::{collections::VecDeque, mem};

pub(crate) trait Item: Send + Sized + 'static {
    /// The data of the source's message.
    type Source: Send + 'static;
    /// The output of the step before.
    type Input: Send + 'static;
    /// The data that the handler sees.
    type Data: Send + 'static;

    /// Moves every message of the group to the back of the queue.
    fn receive(group: &mut Group<Self::Source, Self::Input>, queue: &mut VecDeque<Self>);
    fn tag(&self) -> Tag;
    fn message(&self) -> &Message<Self::Data>;
    fn message_mut(&mut self) -> &mut Message<Self::Data>;
    /// It may drop data of the user's, so it is not called under a lock.
    fn into_job(self) -> Job<Self::Source>;

    #[inline]
    fn into_jobs(items: &mut Vec<Self>, jobs: &mut Vec<Job<Self::Source>>) {
        jobs.extend(items.drain(..).map(Self::into_job));
    }
}

/// The first step works on the source's message itself.
impl<T: Send + 'static> Item for Job<T> {
    type Source = T;
    type Input = ();
    type Data = T;

    #[inline]
    fn receive(group: &mut Group<T, ()>, queue: &mut VecDeque<Self>) {
        group.outputs.clear();
        if queue.is_empty() {
            group.jobs = mem::replace(queue, mem::take(&mut group.jobs).into()).into();
        } else {
            queue.extend(group.jobs.drain(..));
        }
    }

    #[inline]
    fn tag(&self) -> Tag {
        self.tag
    }

    #[inline]
    fn message(&self) -> &Message<T> {
        &self.message
    }

    #[inline]
    fn message_mut(&mut self) -> &mut Message<T> {
        &mut self.message
    }

    #[inline]
    fn into_job(self) -> Self {
        self
    }

    #[inline]
    fn into_jobs(items: &mut Vec<Self>, jobs: &mut Vec<Self>) {
        append(jobs, items);
    }
}

/// In a later step, the receipt is with the output of the step before. The source's data is kept
/// beside it, for the failure handler.
pub(crate) struct Later<T, U> {
    original: T,
    message: Message<U>,
    tag: Tag,
}

impl<T: Send + 'static, U: Send + 'static> Item for Later<T, U> {
    type Source = T;
    type Input = U;
    type Data = U;

    #[inline]
    fn receive(group: &mut Group<T, U>, queue: &mut VecDeque<Self>) {
        let pairs = group.jobs.drain(..).zip(group.outputs.drain(..));
        queue.extend(pairs.map(|(Job { message, tag }, input)| {
            let (original, mut receipt) = Receipt::detach(message);
            receipt.set_attempt(1);
            Self { original, message: receipt.attach(input), tag }
        }));
    }

    #[inline]
    fn tag(&self) -> Tag {
        self.tag
    }

    #[inline]
    fn message(&self) -> &Message<U> {
        &self.message
    }

    #[inline]
    fn message_mut(&mut self) -> &mut Message<U> {
        &mut self.message
    }

    #[inline]
    fn into_job(self) -> Job<T> {
        let (input, receipt) = Receipt::detach(self.message);
        discard(input);
        Job { message: receipt.attach(self.original), tag: self.tag }
    }
}

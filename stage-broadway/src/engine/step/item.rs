//! A message as a step holds it.

use crate::{
    Message,
    engine::{
        handler::Holder,
        link::{Group, Job, Tag, append},
    },
};
use stage_core::{contain::discard, host::Receipt};
use std::{collections::VecDeque, marker::PhantomData, mem};

pub(crate) trait Item: Holder<Argument = Message<<Self as Item>::Data>> + Sized {
    /// The data of the source's message.
    type Source: Send + 'static;
    /// The output of the step before.
    type Input: Send + 'static;
    /// The data that the handler sees.
    type Data: Send + 'static;
    /// What the step passes on, if its handler returns an `R`.
    type Output<R: Send + 'static>: Send + 'static;

    /// Moves every message of the group to the back of the queue.
    fn receive(group: &mut Group<Self::Source, Self::Input>, queue: &mut VecDeque<Self>);
    fn tag(&self) -> Tag;
    fn message(&self) -> &Message<Self::Data>;

    #[inline(always)]
    fn message_mut(&mut self) -> &mut Message<Self::Data> {
        self.argument()
    }

    /// It may drop data of the user's, so it is not called under a lock.
    fn into_job(self) -> Job<Self::Source>;

    /// Takes it apart, so that the source's data can be shown to the failure handler.
    fn split(self) -> (Job<Self::Source>, Self::Input);

    fn rejoin(job: Job<Self::Source>, input: Self::Input) -> Self;

    #[inline]
    fn into_jobs(items: &mut Vec<Self>, jobs: &mut Vec<Job<Self::Source>>) {
        jobs.extend(items.drain(..).map(Self::into_job));
    }

    fn output<'a, R: Send + 'static>(&'a self, returned: &'a R) -> &'a Self::Output<R>;

    /// Moves a message that has succeeded into a group.
    fn pass<R: Send + 'static>(self, returned: R, to: &mut Group<Self::Source, Self::Output<R>>);

    fn pass_all<R: Send + 'static>(
        items: &mut Vec<Self>,
        returned: &mut Vec<R>,
        to: &mut Group<Self::Source, Self::Output<R>>,
    );
}

/// The first step works on the source's message itself.
impl<T: Send + 'static> Item for Job<T> {
    type Source = T;
    type Input = ();
    type Data = T;
    type Output<R: Send + 'static> = R;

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
    fn into_job(self) -> Self {
        self
    }

    fn split(self) -> (Self, ()) {
        (self, ())
    }

    fn rejoin(job: Self, (): ()) -> Self {
        job
    }

    #[inline]
    fn into_jobs(items: &mut Vec<Self>, jobs: &mut Vec<Self>) {
        append(jobs, items);
    }

    #[inline]
    fn output<'a, R: Send + 'static>(&'a self, returned: &'a R) -> &'a R {
        returned
    }

    #[inline]
    fn pass<R: Send + 'static>(self, returned: R, to: &mut Group<T, R>) {
        to.push(self, returned);
    }

    #[inline]
    fn pass_all<R: Send + 'static>(
        items: &mut Vec<Self>,
        returned: &mut Vec<R>,
        to: &mut Group<T, R>,
    ) {
        append(&mut to.jobs, items);
        append(&mut to.outputs, returned);
    }
}

/// In a later step, the receipt is with the output of the step before. The source's data is kept
/// beside it, for the failure handler.
pub(crate) struct Later<T, U, P> {
    original: T,
    message: Message<U>,
    tag: Tag,
    passes: PhantomData<fn() -> P>,
}

/// Which of its data and its handler's result a later step passes on.
pub(crate) trait Passes: Sized + 'static {
    type Output<U: Send + 'static, R: Send + 'static>: Send + 'static;

    fn view<'a, U: Send + 'static, R: Send + 'static>(
        data: &'a U,
        returned: &'a R,
    ) -> &'a Self::Output<U, R>;
    fn choose<U: Send + 'static, R: Send + 'static>(data: U, returned: R) -> Self::Output<U, R>;

    #[inline]
    fn pass_all<T: Send + 'static, U: Send + 'static, R: Send + 'static>(
        items: &mut Vec<Later<T, U, Self>>,
        returned: &mut Vec<R>,
        to: &mut Group<T, Self::Output<U, R>>,
    ) {
        items
            .drain(..)
            .zip(returned.drain(..))
            .for_each(|(item, returned)| item.pass(returned, to));
    }
}

/// The result, as `then` does.
pub(crate) enum Returned {}

impl Passes for Returned {
    type Output<U: Send + 'static, R: Send + 'static> = R;

    #[inline]
    fn view<'a, U: Send + 'static, R: Send + 'static>(_: &'a U, returned: &'a R) -> &'a R {
        returned
    }

    #[inline]
    fn choose<U: Send + 'static, R: Send + 'static>(data: U, returned: R) -> R {
        discard(data);
        returned
    }

    #[inline]
    fn pass_all<T: Send + 'static, U: Send + 'static, R: Send + 'static>(
        items: &mut Vec<Later<T, U, Self>>,
        returned: &mut Vec<R>,
        to: &mut Group<T, R>,
    ) {
        Item::into_jobs(items, &mut to.jobs);
        append(&mut to.outputs, returned);
    }
}

/// The data, as `update` does.
pub(crate) enum Updated {}

impl Passes for Updated {
    type Output<U: Send + 'static, R: Send + 'static> = U;

    #[inline]
    fn view<'a, U: Send + 'static, R: Send + 'static>(data: &'a U, _: &'a R) -> &'a U {
        data
    }

    #[inline]
    fn choose<U: Send + 'static, R: Send + 'static>(data: U, _: R) -> U {
        data
    }
}

impl<T: Send + 'static, U: Send + 'static, P: Passes> Holder for Later<T, U, P> {
    type Argument = Message<U>;

    #[inline(always)]
    fn argument(&mut self) -> &mut Message<U> {
        &mut self.message
    }
}

impl<T: Send + 'static, U: Send + 'static, P: Passes> Item for Later<T, U, P> {
    type Source = T;
    type Input = U;
    type Data = U;
    type Output<R: Send + 'static> = P::Output<U, R>;

    #[inline]
    fn receive(group: &mut Group<T, U>, queue: &mut VecDeque<Self>) {
        let pairs = group.jobs.drain(..).zip(group.outputs.drain(..));
        queue.extend(pairs.map(|(mut job, input)| {
            Receipt::of_mut(&mut job.message).set_attempt(1);
            Self::rejoin(job, input)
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
    fn into_job(self) -> Job<T> {
        let (job, input) = self.split();
        discard(input);
        job
    }

    #[inline]
    fn split(self) -> (Job<T>, U) {
        let (input, receipt) = Receipt::detach(self.message);
        (Job { message: receipt.attach(self.original), tag: self.tag }, input)
    }

    #[inline]
    fn rejoin(Job { message, tag }: Job<T>, input: U) -> Self {
        let (original, receipt) = Receipt::detach(message);
        Self { original, message: receipt.attach(input), tag, passes: PhantomData }
    }

    #[inline]
    fn output<'a, R: Send + 'static>(&'a self, returned: &'a R) -> &'a P::Output<U, R> {
        P::view(&self.message.data, returned)
    }

    #[inline]
    fn pass<R: Send + 'static>(self, returned: R, to: &mut Group<T, P::Output<U, R>>) {
        let (data, receipt) = Receipt::detach(self.message);
        to.push(
            Job { message: receipt.attach(self.original), tag: self.tag },
            P::choose(data, returned),
        );
    }

    #[inline]
    fn pass_all<R: Send + 'static>(
        items: &mut Vec<Self>,
        returned: &mut Vec<R>,
        to: &mut Group<T, P::Output<U, R>>,
    ) {
        P::pass_all(items, returned, to);
    }
}

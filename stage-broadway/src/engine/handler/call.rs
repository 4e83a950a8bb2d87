use crate::{Batch, BatchHandler, Failure, Message, Processor, engine::link::Job};
use std::time::Duration;

/// What a handler is called on: a message or a batch.
pub(crate) trait Argument: Send + 'static {
    /// By index, the failures that the handler has marked its items with.
    fn item_failures(&self) -> &[Option<Failure>] {
        &[]
    }
}

impl<D: Send + 'static> Argument for Message<D> {}

impl<U: Send + 'static> Argument for Batch<U> {
    fn item_failures(&self) -> &[Option<Failure>] {
        &self.failures
    }
}

/// Has such an argument, beside what its node keeps with that.
pub(crate) trait Holder: Send + 'static {
    type Argument;

    fn argument(&mut self) -> &mut Self::Argument;
}

impl<U: Send + 'static> Holder for Batch<U> {
    type Argument = Self;

    fn argument(&mut self) -> &mut Self {
        self
    }
}

impl<T: Send + 'static> Holder for Job<T> {
    type Argument = Message<T>;

    #[inline(always)]
    fn argument(&mut self) -> &mut Message<T> {
        &mut self.message
    }
}

/// A way to run the user's code on an `A`.
pub(crate) trait Handler<A>: Send + Sync + 'static {
    type Output: Send + 'static;

    /// Whether the caller enforces the timeout, by dropping the future.
    const IS_CANCELLABLE: bool;

    /// `slot` must be full. The call itself may panic, as may the future.
    fn call<H: Holder<Argument = A>>(
        &self,
        slot: &mut Option<H>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send;

    /// Says how many calls may run at once, before the first and whenever that may have changed.
    fn resize(&self, _concurrency: usize) {}
}

#[inline(always)]
pub(super) fn argument_in<H: Holder>(slot: &mut Option<H>) -> &mut H::Argument {
    slot.as_mut().expect("a handler is called only on a full slot").argument()
}

/// A handler that runs on the async threads.
pub(crate) struct Async<F>(pub(crate) F);

impl<D: 'static, P: Processor<D>> Handler<Message<D>> for Async<P> {
    type Output = P::Output;
    const IS_CANCELLABLE: bool = true;

    #[inline(always)]
    fn call<H: Holder<Argument = Message<D>>>(
        &self,
        slot: &mut Option<H>,
        _: Option<Duration>,
    ) -> impl Future<Output = Result<P::Output, Failure>> + Send {
        self.0.process(argument_in(slot))
    }
}

impl<U: Send + 'static, B: BatchHandler<U>> Handler<Batch<U>> for Async<B> {
    type Output = ();
    const IS_CANCELLABLE: bool = true;

    fn call<H: Holder<Argument = Batch<U>>>(
        &self,
        slot: &mut Option<H>,
        _: Option<Duration>,
    ) -> impl Future<Output = Result<(), Failure>> + Send {
        self.0.handle_batch(argument_in(slot))
    }
}

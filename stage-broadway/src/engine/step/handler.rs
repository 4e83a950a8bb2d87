use super::item::Item;
use crate::{
    Failure, Message, Processor,
    engine::{Async, Blocking},
};
use std::time::Duration;

/// A way to run the user's handler on a message.
pub(crate) trait RunProcessor<D>: Send + Sync + 'static {
    type Output: Send + 'static;

    /// Whether the worker enforces the timeout, by dropping the future.
    const CANCELLABLE: bool;

    /// `slot` is full before and after. One that lends the message to a thread empties it
    /// meanwhile. The call itself may panic, as may the future.
    fn run<I: Item<Data = D>>(
        &self,
        slot: &mut Option<I>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send;

    /// Says how many calls may run at once, before the first and whenever that may have changed.
    fn resize(&self, _concurrency: usize) {}
}

#[inline(always)]
pub(crate) fn message_in<I: Item>(slot: &mut Option<I>) -> &mut Message<I::Data> {
    slot.as_mut().expect("a handler is run only on a message").message_mut()
}

impl<D: 'static, P: Processor<D>> RunProcessor<D> for Async<P> {
    type Output = P::Output;
    const CANCELLABLE: bool = true;

    #[inline(always)]
    fn run<I: Item<Data = D>>(
        &self,
        slot: &mut Option<I>,
        _: Option<Duration>,
    ) -> impl Future<Output = Result<P::Output, Failure>> + Send {
        self.0.process(message_in(slot))
    }
}

impl<D, U, F> RunProcessor<D> for Blocking<F>
where
    U: Send + 'static,
    F: Fn(&mut Message<D>) -> Result<U, Failure> + Send + Sync + 'static,
{
    type Output = U;
    const CANCELLABLE: bool = false;

    async fn run<I: Item<Data = D>>(
        &self,
        slot: &mut Option<I>,
        timeout: Option<Duration>,
    ) -> Result<U, Failure> {
        let item = slot.take().ok_or("the message is gone")?;
        let (item, result) =
            self.lend(item, timeout, |handler, item| handler(item.message_mut())).await?;
        *slot = Some(item);
        result
    }
}

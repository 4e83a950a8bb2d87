use crate::{Consumer, Emitter, Events, Failure, Flow, Producer, ProducerConsumer};
use std::{fmt, marker::PhantomData};

/// A producer that calls `f` as its `handle_demand`. `f` must not block.
pub fn producer_fn<T, F>(f: F) -> ProducerFn<T, F>
where
    F: FnMut(usize, &mut Emitter<T>) -> Result<Flow, Failure>,
{
    ProducerFn(f, PhantomData)
}

/// A producer-consumer that emits whatever `f` gives for each event: an `Option` filters, an
/// array of one maps. `f` must not block.
///
/// If the events are messages, filter with [`Message::filter_map`](crate::Message::filter_map) and
/// split with [`Message::flat_map`](crate::Message::flat_map). One that `f` only drops is requeued.
pub fn transform_fn<T, I, F>(f: F) -> TransformFn<T, F>
where
    F: FnMut(T) -> Result<I, Failure>,
    I: IntoIterator,
{
    TransformFn(f, PhantomData)
}

/// A consumer that awaits `f` for each event in turn.
pub fn consumer_fn<T, Fut, F>(f: F) -> ConsumerFn<T, F>
where
    F: FnMut(T) -> Fut,
    Fut: Future<Output = Result<(), Failure>>,
{
    ConsumerFn(f, PhantomData)
}

/// Made by [`producer_fn`].
pub struct ProducerFn<T, F>(F, PhantomData<fn() -> T>);

/// Made by [`transform_fn`].
pub struct TransformFn<T, F>(F, PhantomData<fn(T)>);

/// Made by [`consumer_fn`].
pub struct ConsumerFn<T, F>(F, PhantomData<fn(T)>);

impl<T, F> Producer for ProducerFn<T, F>
where
    T: Send + 'static,
    F: FnMut(usize, &mut Emitter<T>) -> Result<Flow, Failure> + Send + 'static,
{
    type Event = T;

    async fn handle_demand(&mut self, n: usize, out: &mut Emitter<T>) -> Result<Flow, Failure> {
        (self.0)(n, out)
    }
}

impl<T, I, F> ProducerConsumer for TransformFn<T, F>
where
    T: Send + 'static,
    F: FnMut(T) -> Result<I, Failure> + Send + 'static,
    I: IntoIterator<Item: Send + 'static>,
{
    type In = T;
    type Out = I::Item;

    async fn handle_events(
        &mut self,
        events: Events<'_, T>,
        out: &mut Emitter<Self::Out>,
    ) -> Result<(), Failure> {
        for event in events {
            out.extend((self.0)(event)?);
        }
        Ok(())
    }
}

impl<T, Fut, F> Consumer for ConsumerFn<T, F>
where
    T: Send + 'static,
    F: FnMut(T) -> Fut + Send + 'static,
    Fut: Future<Output = Result<(), Failure>> + Send,
{
    type Event = T;

    async fn handle_events(&mut self, events: Events<'_, T>) -> Result<(), Failure> {
        for event in events {
            (self.0)(event).await?;
        }
        Ok(())
    }
}

impl<T, F> fmt::Debug for ProducerFn<T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProducerFn")
    }
}

impl<T, F> fmt::Debug for TransformFn<T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TransformFn")
    }
}

impl<T, F> fmt::Debug for ConsumerFn<T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ConsumerFn")
    }
}

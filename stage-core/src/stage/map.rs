use super::{Emitter, Flow, Producer, StageContext, emitter::Sink};
use crate::{
    CancelReason, Ending, Failure, FailurePolicy, SubscriptionId,
    contain::Contained,
    control::Control,
    isolate::{catch, catch_sync},
};
use parking_lot::Mutex;
use std::{fmt, mem, sync::Arc};

/// A producer whose events pass through a function. Made by [`Producer::map`].
pub struct Map<P: Producer, F> {
    producer: P,
    f: Arc<Mutex<Contained<F>>>,
    inner: Option<Emitter<P::Event>>,
}

/// Where the inner producer's events go if it flushes in the middle of a callback.
struct MappingSink<F, U> {
    f: Arc<Mutex<Contained<F>>>,
    outer: Arc<dyn Sink<U>>,
    control: Arc<Control>,
}

impl<T, U, F: FnMut(T) -> U + Send> Sink<T> for MappingSink<F, U> {
    fn accept(&self, events: &mut Vec<T>) {
        let mut mapped = Vec::new();
        map_all(events, &mut **self.f.lock(), &mut mapped, &self.control);
        self.outer.accept(&mut mapped);
    }
}

/// Moves all `events` through `f`. One that it panics on is counted as discarded.
#[inline(always)]
fn map_all<T, U>(
    events: &mut Vec<T>,
    f: &mut impl FnMut(T) -> U,
    mapped: &mut Vec<U>,
    control: &Control,
) {
    let mut events = events.drain(..);
    // Unlike `by_ref`, a mapped range lets the `Vec` trust its length.
    while let Err(panic) = catch_sync(|| {
        mapped.extend((0..events.len()).map(|_| f(events.next().expect("it has that many"))));
    }) {
        control.record_map_panic(&panic);
    }
}

impl<P, U, F> Map<P, F>
where
    P: Producer,
    U: Send + 'static,
    F: FnMut(P::Event) -> U + Send + 'static,
{
    pub(crate) fn new(producer: P, f: F) -> Self {
        Self { producer, f: Arc::new(Mutex::new(Contained::new(f))), inner: None }
    }

    /// The producer inside.
    pub fn get_mut(&mut self) -> &mut P {
        &mut self.producer
    }

    /// The producer inside.
    pub fn into_inner(self) -> P {
        self.producer
    }

    fn split(&mut self, out: &mut Emitter<U>) -> (&mut P, &mut Emitter<P::Event>) {
        out.flush();
        let inner = self.inner.get_or_insert_with(|| {
            let control = out.context().control.clone();
            let sink = MappingSink { f: self.f.clone(), outer: out.sink.clone(), control };
            Emitter::new(Arc::new(sink), out.context().clone())
        });
        (&mut self.producer, inner)
    }

    fn forward(&mut self, out: &mut Emitter<U>) {
        if let Some(inner) = &mut self.inner {
            out.active |= mem::take(&mut inner.active);
            map_all(&mut inner.staged, &mut **self.f.lock(), &mut out.staged, &out.context.control);
        }
    }
}

impl<P, U, F> Producer for Map<P, F>
where
    P: Producer,
    U: Send + 'static,
    F: FnMut(P::Event) -> U + Send + 'static,
{
    type Event = U;

    async fn handle_demand(&mut self, n: usize, out: &mut Emitter<U>) -> Result<Flow, Failure> {
        let (producer, inner) = self.split(out);
        let result = catch(producer.handle_demand(n, inner)).await;
        self.forward(out);
        result
    }

    async fn handle_timer(&mut self, out: &mut Emitter<U>) -> Result<(), Failure> {
        let (producer, inner) = self.split(out);
        let result = catch(producer.handle_timer(inner)).await;
        self.forward(out);
        result
    }

    async fn prepare_for_draining(&mut self, out: &mut Emitter<U>) -> Result<(), Failure> {
        let (producer, inner) = self.split(out);
        let result = catch(producer.prepare_for_draining(inner)).await;
        self.forward(out);
        result
    }

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        self.inner = None;
        self.producer.init(context).await
    }

    async fn handle_subscribe(&mut self, subscriber: SubscriptionId) -> Result<(), Failure> {
        self.producer.handle_subscribe(subscriber).await
    }

    async fn handle_cancel(
        &mut self,
        subscriber: SubscriptionId,
        reason: &CancelReason,
    ) -> Result<(), Failure> {
        self.producer.handle_cancel(subscriber, reason).await
    }

    fn failure_policy(&self) -> FailurePolicy {
        self.producer.failure_policy()
    }

    async fn handle_pause(&mut self) -> Result<(), Failure> {
        self.producer.handle_pause().await
    }

    async fn handle_resume(&mut self) -> Result<(), Failure> {
        self.producer.handle_resume().await
    }

    async fn terminate(&mut self, ending: &Ending) -> Result<(), Failure> {
        // A callback that was cut off has left its events here, and in any `Map` further in.
        self.inner.take().into_iter().for_each(|mut inner| inner.flush());
        self.producer.terminate(ending).await
    }
}

impl<P: Producer + fmt::Debug, F> fmt::Debug for Map<P, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Map").field(&self.producer).finish()
    }
}

//! Handlers with a state for each call that runs at once.

use super::{
    Async, Blocking, RunBatchHandler, RunProcessor,
    job::{discard, discard_all},
    step::{Item, message_in},
    stop::Fatal,
};
use crate::{Batch, Failure, FailureKind, Message, SendStateFn};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use stage_core::isolate;
use std::{marker::PhantomData, mem, time::Duration};

type Factory<S> = Box<dyn Fn() -> BoxFuture<'static, Result<S, Failure>> + Send + Sync>;

/// A handler that returns a `U`, and its states.
pub(crate) struct Stateful<S, H, U> {
    states: States<S>,
    handler: H,
    output: PhantomData<fn() -> U>,
}

impl<S: Send + 'static, H, U> Stateful<S, H, U> {
    pub(crate) fn new<M, F>(factory: M, handler: H) -> Self
    where
        M: FnOnce() -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Result<S, Failure>> + Send + 'static,
    {
        let factory = Box::new(move || Box::pin(factory.clone()()) as BoxFuture<'static, _>);
        let pool = Mutex::new(Pool { idle: Vec::new(), in_use: 0, limit: 0, is_suspect: false });
        Self { states: States { factory, pool }, handler, output: PhantomData }
    }
}

/// A state is made only when every other is in use, so there are no more than calls may run.
struct States<S> {
    factory: Factory<S>,
    pool: Mutex<Pool<S>>,
}

struct Pool<S> {
    idle: Vec<S>,
    in_use: usize,
    limit: usize,
    /// One has just failed, so the idle ones may be as broken, and the next call gets a new one.
    is_suspect: bool,
}

/// A call's hold on a state. If the call panics or is cancelled, the state is dropped with this.
struct InUse<'a, S> {
    pool: &'a Mutex<Pool<S>>,
    state: Option<S>,
    is_sound: bool,
}

impl<S> States<S> {
    async fn take(&self) -> Result<InUse<'_, S>, Failure> {
        let (mut state, is_suspect) = {
            let mut pool = self.pool.lock();
            pool.in_use += 1;
            (pool.idle.pop(), mem::take(&mut pool.is_suspect))
        };
        if is_suspect {
            discard(state.take());
        }
        let mut held = InUse { pool: &self.pool, state, is_sound: false };
        if held.state.is_none() {
            let fatal = |it: Failure| if it.is_permanent() { Fatal(it).into() } else { it };
            held.state = Some((self.factory)().await.map_err(fatal)?);
        }
        Ok(held)
    }

    fn resize(&self, limit: usize) {
        let mut pool = self.pool.lock();
        pool.limit = limit;
        let surplus = (pool.idle.len() + pool.in_use).saturating_sub(limit).min(pool.idle.len());
        let mut surplus = Vec::from_iter(pool.idle.drain(..surplus));
        drop(pool);
        discard_all(&mut surplus);
    }
}

impl<S> Drop for States<S> {
    fn drop(&mut self) {
        discard_all(&mut self.pool.get_mut().idle);
    }
}

impl<S> InUse<'_, S> {
    fn state(&mut self) -> &mut S {
        self.state.as_mut().expect("a state is made before its handler is called")
    }

    /// A call has ended. The failures `of_items` count only if no item has succeeded.
    fn finish<R>(
        mut self,
        result: Result<R, Failure>,
        of_items: &[Option<Failure>],
    ) -> Result<R, Failure> {
        let has_no_success = !of_items.is_empty() && of_items.iter().all(Option::is_some);
        let of_items = of_items.iter().flatten().filter(|_| has_no_success);
        self.is_sound = result.as_ref().err().into_iter().chain(of_items).all(leaves_state_sound);
        result
    }
}

/// A panic or a timeout may have left the state in the middle of a change, and a transient error may
/// be its own, as with a broken connection.
fn leaves_state_sound(failure: &Failure) -> bool {
    failure.kind() == FailureKind::Error
        && (failure.is_permanent() || failure.retry_delay().is_some())
}

/// Gives the failures of an input's items, by index.
type ItemFailures<A> = fn(&A) -> &[Option<Failure>];

impl<S> Drop for InUse<'_, S> {
    fn drop(&mut self) {
        let mut pool = self.pool.lock();
        pool.in_use -= 1;
        pool.is_suspect |= !self.is_sound;
        if self.is_sound && pool.idle.len() + pool.in_use < pool.limit {
            pool.idle.extend(self.state.take());
        }
        drop(pool);
        discard(self.state.take());
    }
}

impl<S, F, U> Stateful<S, Async<F>, U> {
    async fn call<A>(&self, input: &mut A, failures: ItemFailures<A>) -> Result<U, Failure>
    where
        F: for<'a> SendStateFn<'a, S, A, Result<U, Failure>> + Clone,
    {
        let mut held = self.states.take().await?;
        let result = self.handler.0.clone()(held.state(), input).await;
        held.finish(result, failures(input))
    }
}

impl<D, S, F, U> RunProcessor<D> for Stateful<S, Async<F>, U>
where
    D: Send + 'static,
    S: Send + 'static,
    U: Send + 'static,
    F: for<'a> SendStateFn<'a, S, Message<D>, Result<U, Failure>> + Clone + Send + Sync + 'static,
{
    type Output = U;
    const CANCELLABLE: bool = true;

    fn run<I: Item<Data = D>>(
        &self,
        slot: &mut Option<I>,
        _: Option<Duration>,
    ) -> impl Future<Output = Result<U, Failure>> + Send {
        self.call(message_in(slot), |_| &[])
    }

    fn resize(&self, concurrency: usize) {
        self.states.resize(concurrency);
    }
}

impl<S, F, U> RunBatchHandler<U> for Stateful<S, Async<F>, ()>
where
    S: Send + 'static,
    U: Send + 'static,
    F: for<'a> SendStateFn<'a, S, Batch<U>, Result<(), Failure>> + Clone + Send + Sync + 'static,
{
    fn call<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(isolate(timeout, Stateful::call(self, batch, |batch| &batch.failures)))
    }

    fn resize(&self, concurrency: usize) {
        self.states.resize(concurrency);
    }
}

impl<S: Send + 'static, F: Send + Sync + 'static, U: Send + 'static> Stateful<S, Blocking<F>, U> {
    /// Lends a state to a thread, and with it what `slot` holds.
    async fn lend<V: Send + 'static>(
        &self,
        slot: &mut Option<V>,
        timeout: Option<Duration>,
        failures: ItemFailures<V>,
        call: fn(&F, &mut (S, V)) -> Result<U, Failure>,
    ) -> Result<U, Failure> {
        let mut held = isolate(timeout, self.states.take()).await?;
        let lent = held.state.take().zip(slot.take()).ok_or("the message is gone")?;
        let ((state, value), result) = self.handler.lend(lent, timeout, call).await?;
        held.state = Some(state);
        held.finish(result, failures(slot.insert(value)))
    }
}

impl<D, S, F, U> RunProcessor<D> for Stateful<S, Blocking<F>, U>
where
    S: Send + 'static,
    U: Send + 'static,
    F: Fn(&mut S, &mut Message<D>) -> Result<U, Failure> + Send + Sync + 'static,
{
    type Output = U;
    const CANCELLABLE: bool = false;

    fn run<I: Item<Data = D>>(
        &self,
        slot: &mut Option<I>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<U, Failure>> + Send {
        self.lend(
            slot,
            timeout,
            |_| &[],
            |handler, (state, item)| handler(state, item.message_mut()),
        )
    }

    fn resize(&self, concurrency: usize) {
        self.states.resize(concurrency);
    }
}

impl<S, F, U> RunBatchHandler<U> for Stateful<S, Blocking<F>, ()>
where
    S: Send + 'static,
    U: Send + 'static,
    F: Fn(&mut S, &mut Batch<U>) -> Result<(), Failure> + Send + Sync + 'static,
{
    fn call<'a>(
        &'a self,
        batch: &'a mut Batch<U>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let mut slot = Some(batch.take());
            let result = self
                .lend(
                    &mut slot,
                    timeout,
                    |batch| &batch.failures,
                    |it, (state, batch)| it(state, batch),
                )
                .await;
            slot.into_iter().for_each(|returned| *batch = returned);
            result
        })
    }

    fn resize(&self, concurrency: usize) {
        self.states.resize(concurrency);
    }
}

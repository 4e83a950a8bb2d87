//! Handlers with a state for each call that runs at once.

use super::{
    blocking::Blocking,
    call::{Argument, Async, Handler, Holder, argument_in},
};
use crate::{Failure, FailureKind, SendStateFn, contained::ContainedVec, engine::link::Fatal};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use stage_core::{contain::discard, isolate};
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
        let pool = Mutex::new(Pool {
            idle: ContainedVec::default(),
            in_use: 0,
            limit: 0,
            is_suspect: false,
        });
        Self { states: States { factory, pool }, handler, output: PhantomData }
    }
}

/// A state is made only when every other is in use, so there are no more than calls may run.
struct States<S> {
    factory: Factory<S>,
    pool: Mutex<Pool<S>>,
}

struct Pool<S> {
    idle: ContainedVec<S>,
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
        let surplus = ContainedVec::from_iter(pool.idle.drain(..surplus));
        drop(pool);
        drop(surplus);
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

impl<A, S, F, U> Handler<A> for Stateful<S, Async<F>, U>
where
    A: Argument,
    S: Send + 'static,
    U: Send + 'static,
    F: for<'a> SendStateFn<'a, S, A, Result<U, Failure>> + Clone + Send + Sync + 'static,
{
    type Output = U;
    const IS_CANCELLABLE: bool = true;

    fn call<H: Holder<Argument = A>>(
        &self,
        slot: &mut Option<H>,
        _: Option<Duration>,
    ) -> impl Future<Output = Result<U, Failure>> + Send {
        self.call_with_state(argument_in(slot))
    }

    fn resize(&self, concurrency: usize) {
        self.states.resize(concurrency);
    }
}

impl<S, F, U> Stateful<S, Async<F>, U> {
    async fn call_with_state<A: Argument>(&self, argument: &mut A) -> Result<U, Failure>
    where
        F: for<'a> SendStateFn<'a, S, A, Result<U, Failure>> + Clone,
    {
        let mut held = self.states.take().await?;
        let result = self.handler.0.clone()(held.state(), argument).await;
        held.finish(result, argument.item_failures())
    }
}

/// A state and an argument that are lent to a thread together. Dropping this parts them again.
struct Pair<'a, S, H> {
    both: Option<(S, H)>,
    state: &'a mut Option<S>,
    slot: &'a mut Option<H>,
}

impl<S, H> Drop for Pair<'_, S, H> {
    fn drop(&mut self) {
        (*self.state, *self.slot) = self.both.take().unzip();
    }
}

impl<A, S, F, U> Handler<A> for Stateful<S, Blocking<F>, U>
where
    A: Argument,
    S: Send + 'static,
    U: Send + 'static,
    F: Fn(&mut S, &mut A) -> Result<U, Failure> + Send + Sync + 'static,
{
    type Output = U;
    const IS_CANCELLABLE: bool = false;

    async fn call<H: Holder<Argument = A>>(
        &self,
        slot: &mut Option<H>,
        timeout: Option<Duration>,
    ) -> Result<U, Failure> {
        let mut held = isolate(timeout, self.states.take()).await?;
        let mut pair =
            Pair { both: held.state.take().zip(slot.take()), state: &mut held.state, slot };
        let call = |handler: &F, (state, holder): &mut (S, H)| handler(state, holder.argument());
        let result = self.handler.lend(&mut pair.both, timeout, call).await;
        drop(pair);
        held.finish(result, slot.as_mut().map_or(&[], |holder| holder.argument().item_failures()))
    }

    fn resize(&self, concurrency: usize) {
        self.states.resize(concurrency);
    }
}

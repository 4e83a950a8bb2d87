//! The three kinds of stage, as the type parameter of builders and handles.
//!
//! The parameter is inferred. It needs writing only to store a handle in a struct, as in
//! `StageHandle<role::Producing<MyProducer>>`.

use super::{Consumer, Emitter, Events, Flow, Producer, ProducerConsumer, StageContext};
use crate::{CancelReason, Ending, Failure, Subscription, SubscriptionId};
use private::{Callbacks, Hook};
use std::{convert::Infallible, marker::PhantomData};

/// The role of a [`Producer`].
#[derive(Debug)]
pub struct Producing<P>(PhantomData<fn() -> P>);

/// The role of a [`ProducerConsumer`].
#[derive(Debug)]
pub struct Transforming<S>(PhantomData<fn() -> S>);

/// The role of a [`Consumer`].
#[derive(Debug)]
pub struct Consuming<C>(PhantomData<fn() -> C>);

/// A kind of stage. Sealed.
pub trait Role: Callbacks<Self::State, Self::In, Self::Out> + Sized + 'static {
    /// The user's type.
    type State: Send + 'static;
    /// The events received.
    type In: Send + 'static;
    /// The events emitted.
    type Out: Send + 'static;
}

/// A role that can be subscribed to.
pub trait Emits: Role {}

/// A role that can subscribe.
pub trait Receives: Role {}

pub(super) mod private {
    use super::*;

    #[derive(Debug)]
    pub enum Hook {
        Init(StageContext),
        Subscribed(Subscription),
        Unsubscribed(Subscription, Ending),
        Joined(SubscriptionId),
        Left(SubscriptionId, CancelReason),
        Timer,
        Paused,
        Resumed,
        Drain,
        Terminate(Ending),
    }

    /// The three traits behind one face, so that one driver serves them all.
    pub trait Callbacks<S, In, Out> {
        const EMITS: bool = true;
        const RECEIVES: bool = true;

        fn hook(
            state: &mut S,
            hook: Hook,
            out: &mut Emitter<Out>,
        ) -> impl Future<Output = Result<(), Failure>> + Send;

        fn produce(
            _: &mut S,
            _: usize,
            _: &mut Emitter<Out>,
        ) -> impl Future<Output = Result<Flow, Failure>> + Send {
            async { Ok(Flow::Done) }
        }

        fn consume(
            _: &mut S,
            _: Events<'_, In>,
            _: &mut Emitter<Out>,
        ) -> impl Future<Output = Result<(), Failure>> + Send {
            async { Ok(()) }
        }
    }
}

impl<P: Producer> Role for Producing<P> {
    type State = P;
    type In = Infallible;
    type Out = P::Event;
}

impl<P: Producer> Emits for Producing<P> {}

impl<P: Producer> Callbacks<P, Infallible, P::Event> for Producing<P> {
    const RECEIVES: bool = false;

    async fn hook(state: &mut P, hook: Hook, out: &mut Emitter<P::Event>) -> Result<(), Failure> {
        match hook {
            Hook::Init(context) => state.init(&context).await,
            Hook::Joined(id) => state.handle_subscribe(id).await,
            Hook::Left(id, reason) => state.handle_cancel(id, &reason).await,
            Hook::Timer => state.handle_timer(out).await,
            Hook::Paused => state.handle_pause().await,
            Hook::Resumed => state.handle_resume().await,
            Hook::Drain => state.prepare_for_draining(out).await,
            Hook::Terminate(ending) => state.terminate(&ending).await,
            Hook::Subscribed(_) | Hook::Unsubscribed(..) => Ok(()),
        }
    }

    fn produce(
        state: &mut P,
        demand: usize,
        out: &mut Emitter<P::Event>,
    ) -> impl Future<Output = Result<Flow, Failure>> + Send {
        state.handle_demand(demand, out)
    }
}

impl<S: ProducerConsumer> Role for Transforming<S> {
    type State = S;
    type In = S::In;
    type Out = S::Out;
}

impl<S: ProducerConsumer> Emits for Transforming<S> {}
impl<S: ProducerConsumer> Receives for Transforming<S> {}

impl<S: ProducerConsumer> Callbacks<S, S::In, S::Out> for Transforming<S> {
    async fn hook(state: &mut S, hook: Hook, out: &mut Emitter<S::Out>) -> Result<(), Failure> {
        match hook {
            Hook::Init(context) => state.init(&context).await,
            Hook::Subscribed(to) => state.handle_subscribe(&to).await,
            Hook::Unsubscribed(from, ending) => state.handle_cancel(&from, &ending).await,
            Hook::Timer => state.handle_timer(out).await,
            Hook::Drain => state.prepare_for_draining(out).await,
            Hook::Terminate(ending) => state.terminate(&ending).await,
            Hook::Joined(_) | Hook::Left(..) | Hook::Paused | Hook::Resumed => Ok(()),
        }
    }

    fn consume(
        state: &mut S,
        events: Events<'_, S::In>,
        out: &mut Emitter<S::Out>,
    ) -> impl Future<Output = Result<(), Failure>> + Send {
        state.handle_events(events, out)
    }
}

impl<C: Consumer> Role for Consuming<C> {
    type State = C;
    type In = C::Event;
    type Out = Infallible;
}

impl<C: Consumer> Receives for Consuming<C> {}

impl<C: Consumer> Callbacks<C, C::Event, Infallible> for Consuming<C> {
    const EMITS: bool = false;

    async fn hook(state: &mut C, hook: Hook, _: &mut Emitter<Infallible>) -> Result<(), Failure> {
        match hook {
            Hook::Init(context) => state.init(&context).await,
            Hook::Subscribed(to) => state.handle_subscribe(&to).await,
            Hook::Unsubscribed(from, ending) => state.handle_cancel(&from, &ending).await,
            Hook::Timer => state.handle_timer().await,
            Hook::Drain => state.prepare_for_draining().await,
            Hook::Terminate(ending) => state.terminate(&ending).await,
            Hook::Joined(_) | Hook::Left(..) | Hook::Paused | Hook::Resumed => Ok(()),
        }
    }

    fn consume(
        state: &mut C,
        events: Events<'_, C::Event>,
        _: &mut Emitter<Infallible>,
    ) -> impl Future<Output = Result<(), Failure>> + Send {
        state.handle_events(events)
    }
}

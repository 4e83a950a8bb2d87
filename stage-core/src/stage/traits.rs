use super::{Emitter, Events, StageContext};
use crate::{CancelReason, Ending, Failure, FailurePolicy, Map, Subscription, SubscriptionId};

/// Whether a producer may have more events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// Call again while there is demand.
    Continue,
    /// That was all. The stage ends once its events are delivered.
    Done,
}

/// Declares a hook that does nothing by default.
macro_rules! hook {
    ($(#[$doc:meta])* $name:ident($($arg:ident: $type:ty),*)) => {
        $(#[$doc])*
        fn $name(&mut self, $($arg: $type),*) -> impl Future<Output = Result<(), Failure>> + Send {
            $(let _ = $arg;)*
            async { Ok(()) }
        }
    };
}

/// A source of events.
///
/// Callbacks run one at a time, and none is cancelled before the shutdown deadline. An error or a
/// panic in one ends the stage, unless it has a [back-off](crate::StageBuilder::backoff) or was
/// made [from a factory](crate::producer_from). In a pipeline it has a back-off by default.
pub trait Producer: Send + 'static {
    /// What it emits.
    type Event: Send + 'static;

    /// Emits events. `demand` is all that is still owed, and never 0.
    ///
    /// Emit as many as are at hand: the stage remembers the rest, and buffers any surplus. While
    /// any are owed it calls again, at once after a call that emitted and after the
    /// [poll interval](crate::StageBuilder::poll_interval) after one that did not. The call may
    /// also wait for data, inside [`Emitter::until_interrupted`] or [`Emitter::until_stopped`].
    fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> impl Future<Output = Result<Flow, Failure>> + Send;

    hook! {
        /// Runs first. An error fails `start()`.
        init(context: &StageContext)
    }
    hook! {
        /// A consumer has subscribed.
        handle_subscribe(subscriber: SubscriptionId)
    }
    hook! {
        /// A consumer has cancelled or gone, for this reason.
        handle_cancel(subscriber: SubscriptionId, reason: &CancelReason)
    }

    hook! {
        /// The timer set with [`StageContext::set_timer`] is due.
        handle_timer(out: &mut Emitter<Self::Event>)
    }
    hook! {
        /// The stage was paused. A source that has data pushed to it should turn that off.
        handle_pause()
    }
    hook! {
        /// The stage was resumed.
        handle_resume()
    }
    hook! {
        /// `handle_demand` will not be called again. What is emitted here is still delivered.
        prepare_for_draining(out: &mut Emitter<Self::Event>)
    }
    hook! {
        /// Runs last, if `init` succeeded. In a pipeline, every message is settled by then unless
        /// the producer is being restarted.
        terminate(ending: &Ending)
    }

    /// The policy that it gives its [`Acker`](crate::Acker), so that a pipeline's test can apply
    /// it without starting the producer.
    fn failure_policy(&self) -> FailurePolicy {
        FailurePolicy::new()
    }

    /// Turns each event into another. `.map(Message::new)` lets any producer feed a pipeline.
    ///
    /// If `f` panics, that event is logged and counted as [discarded](crate::StageStats::discarded),
    /// and the stage goes on.
    fn map<U, F>(self, f: F) -> Map<Self, F>
    where
        Self: Sized,
        U: Send + 'static,
        F: FnMut(Self::Event) -> U + Send + 'static,
    {
        Map::new(self, f)
    }
}

/// A stage that turns events into others. It is given events only while it has demand itself.
///
/// Its callbacks run under the same rules as a [`Producer`]'s.
pub trait ProducerConsumer: Send + 'static {
    /// What it receives.
    type In: Send + 'static;
    /// What it emits.
    type Out: Send + 'static;

    /// Handles a group of events, emitting any number for each.
    fn handle_events(
        &mut self,
        events: Events<'_, Self::In>,
        out: &mut Emitter<Self::Out>,
    ) -> impl Future<Output = Result<(), Failure>> + Send;

    hook! {
        /// Runs first. An error fails `start()`.
        init(context: &StageContext)
    }
    hook! {
        /// This stage has subscribed to a producer. Called again after a restart.
        handle_subscribe(subscription: &Subscription)
    }
    hook! {
        /// One of this stage's subscriptions has ended, and its events are handled.
        handle_cancel(subscription: &Subscription, ending: &Ending)
    }
    hook! {
        /// The timer set with [`StageContext::set_timer`] is due.
        handle_timer(out: &mut Emitter<Self::Out>)
    }
    hook! {
        /// No more events will come. What is emitted here is still delivered.
        prepare_for_draining(out: &mut Emitter<Self::Out>)
    }
    hook! {
        /// Runs last, if `init` succeeded.
        terminate(ending: &Ending)
    }
}

/// A stage that events end in.
///
/// Its callbacks run under the same rules as a [`Producer`]'s.
pub trait Consumer: Send + 'static {
    /// What it receives.
    type Event: Send + 'static;

    /// Handles a group of events. More are asked for when it returns.
    fn handle_events(
        &mut self,
        events: Events<'_, Self::Event>,
    ) -> impl Future<Output = Result<(), Failure>> + Send;

    hook! {
        /// Runs first. An error fails `start()`.
        init(context: &StageContext)
    }
    hook! {
        /// This stage has subscribed to a producer. Called again after a restart.
        handle_subscribe(subscription: &Subscription)
    }
    hook! {
        /// One of this stage's subscriptions has ended, and its events are handled.
        handle_cancel(subscription: &Subscription, ending: &Ending)
    }
    hook! {
        /// The timer set with [`StageContext::set_timer`] is due.
        handle_timer()
    }
    hook! {
        /// No more events will come.
        prepare_for_draining()
    }
    hook! {
        /// Runs last, if `init` succeeded.
        terminate(ending: &Ending)
    }
}

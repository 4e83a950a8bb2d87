use super::chore::Chores;
use crate::{Failure, Message, Outlet, Producer, StageError, config::Config};
use futures::{FutureExt, future::BoxFuture};
use stage_core::{
    __private::{Embedding, Inbox, Share},
    Demand, StageBuilder, StageStats, Subscription,
    role::Producing,
};
use std::sync::Arc;
use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
};

/// The pipeline keeps its own budget, so a subscription's window must never be what limits it.
const WINDOW: Demand = Demand::manual_up_to(100_000_000);

type Starting<T> = BoxFuture<'static, Result<Started<T>, Failure>>;
type Start<T> = Box<dyn FnOnce(Place<'_>) -> Starting<T> + Send>;
type StartNth<T> = Box<dyn Fn(Place<'_>) -> Starting<T> + Send>;

/// A source as it was declared.
pub(crate) enum SourcePlan<T: 'static> {
    Owned(Start<T>),
    Factory(usize, StartNth<T>),
    External(Outlet<Message<T>>),
}

/// What a pipeline tells a producer that it starts.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(super) config: &'a Config,
    pub(super) chores: &'a Chores,
    pub(super) share: Share,
    /// Dropping its sender lets the producers terminate.
    pub(super) gate: &'a watch::Receiver<()>,
}

pub(crate) struct Started<T: 'static> {
    pub(super) source: Source,
    pub(super) inbox: Inbox<Message<T>>,
    /// For a producer that the pipeline owns, its result once its task has ended.
    pub(super) closed: Option<BoxFuture<'static, Result<(), StageError>>>,
}

/// The controls of a running source.
pub(super) struct Source {
    outlet: Box<dyn AnyOutlet>,
    subscription: Subscription,
    /// Stops the producer, if the pipeline owns it.
    stop: Option<Box<dyn Fn() + Send + Sync>>,
}

trait AnyOutlet: Send + Sync {
    fn stats(&self) -> StageStats;
    fn set_paused(&self, paused: bool);
}

impl<T: Send + 'static> AnyOutlet for Outlet<T> {
    fn stats(&self) -> StageStats {
        Outlet::stats(self)
    }

    fn set_paused(&self, paused: bool) {
        if paused { self.pause() } else { self.resume() }
    }
}

impl Source {
    pub(super) fn stop(&self) {
        self.stop.as_ref().map_or_else(|| self.subscription.cancel(), |stop| stop());
    }

    pub(super) fn set_paused(&self, paused: bool) {
        if self.stop.is_some() {
            self.outlet.set_paused(paused);
        }
    }

    pub(super) fn stats(&self) -> StageStats {
        self.outlet.stats()
    }
}

impl<T: Send + 'static> SourcePlan<T> {
    pub(crate) fn owned<P: Producer<Event = Message<T>>>(
        stage: StageBuilder<Producing<P>>,
    ) -> Self {
        Self::Owned(Box::new(|place| start(stage, place, false)))
    }

    pub(crate) fn factory<P: Producer<Event = Message<T>>>(
        count: usize,
        factory: impl Fn(usize) -> P + Send + Sync + 'static,
    ) -> Self {
        let factory = Arc::new(factory);
        let start = move |place: Place<'_>| {
            let (factory, index) = (factory.clone(), place.share.index);
            let stage = stage_core::producer_from(move || factory(index));
            start(stage.restart(place.config.restart), place, true)
        };
        Self::Factory(count, Box::new(start))
    }

    pub(super) fn count(&self) -> usize {
        if let Self::Factory(count, _) = self { *count } else { 1 }
    }

    /// A future for each producer, which starts it.
    pub(super) fn starts(self, place: Place<'_>) -> Vec<Starting<T>> {
        match self {
            Self::Owned(start) => vec![start(place)],
            Self::Factory(count, start) => (0..count)
                .map(|index| start(Place { share: Share { index, ..place.share }, ..place }))
                .collect(),
            Self::External(outlet) => vec![async { connect(outlet, None, None) }.boxed()],
        }
    }
}

fn start<T: Send + 'static, P: Producer<Event = Message<T>>>(
    stage: StageBuilder<Producing<P>>,
    Place { config, chores, share, gate }: Place<'_>,
    numbered: bool,
) -> Starting<T> {
    let mut gate = gate.clone();
    let gate = async move { drop(gate.changed().await) }.boxed();
    let (spawned, task) = oneshot::channel::<JoinHandle<()>>();
    let chores = chores.clone();
    let spawn = Box::new(move |stage| drop(spawned.send(tokio::spawn(chores.host(stage)))));
    let stage = stage.shutdown_timeout(config.shutdown_timeout).embed(|name| {
        let number = if numbered { format!("[{}]", share.index) } else { String::new() };
        (format!("{}/{name}{number}", config.name), Embedding { share, gate, spawn })
    });
    Box::pin(async move {
        let stage = stage.start().await?;
        let (outlet, handle) = (stage.outlet(), stage.handle());
        let closed = async move {
            let result = stage.join().await;
            if let Ok(task) = task.await {
                let _ = task.await;
            }
            result.map(super::discard)
        };
        connect(outlet, Some(Box::new(move || handle.stop())), Some(closed.boxed()))
    })
}

fn connect<T: Send + 'static>(
    outlet: Outlet<Message<T>>,
    stop: Option<Box<dyn Fn() + Send + Sync>>,
    closed: Option<BoxFuture<'static, Result<(), StageError>>>,
) -> Result<Started<T>, Failure> {
    let inbox = outlet.inbox(WINDOW)?;
    let source =
        Source { outlet: Box::new(outlet), subscription: inbox.subscription.clone(), stop };
    Ok(Started { source, inbox, closed })
}

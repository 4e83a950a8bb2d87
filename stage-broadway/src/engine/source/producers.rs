use crate::{
    Failure, FailurePolicy, Message, Outlet, Producer, SettingError, StageError, config::Config,
    engine::link::Scheduler,
};
use futures::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use stage_core::{
    Demand, StageBuilder, StageStats, Status, Subscription,
    contain::discard,
    host::{self, Embedding, Inbox, Share, cut_off, losses},
    role::Producing,
};
use std::{sync::Arc, task::Waker};
use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
};

/// The pipeline keeps its own budget, so a subscription's window must never be what limits it.
const WINDOW: Demand = Demand::manual_up_to(100_000_000);

type Starting<T> = BoxFuture<'static, Result<Connection<T>, Failure>>;
type StartSource<T> = Box<dyn FnOnce(Placement<'_>) -> Starting<T> + Send>;
type StartNth<T> = Box<dyn Fn(Placement<'_>) -> Starting<T> + Send>;
type Terminated = BoxFuture<'static, Result<(), StageError>>;

/// A source as it was declared.
pub(crate) enum SourcePlan<T: 'static> {
    Owned(StartSource<T>, FailurePolicy),
    Factory(usize, StartNth<T>, Box<dyn Fn() -> FailurePolicy + Send>),
    External(Outlet<Message<T>>),
}

/// What a pipeline tells a producer that it starts.
#[derive(Clone, Copy)]
pub(crate) struct Placement<'a> {
    config: &'a Config,
    scheduler: &'a Scheduler,
    share: Share,
    gate: &'a watch::Receiver<()>,
}

pub(crate) struct Connection<T: 'static> {
    source: Source,
    inbox: Inbox<Message<T>>,
    /// For a producer that the pipeline owns, its result once its task has ended.
    terminated: Option<Terminated>,
}

/// The controls of a running source.
pub(crate) struct Source {
    outlet: Box<dyn AnyOutlet>,
    subscription: Subscription,
    /// Stops the producer, if the pipeline owns it.
    stop: Option<Box<dyn Fn() + Send + Sync>>,
}

/// Keeps the pipeline's own producers from terminating while their messages are unsettled.
pub(crate) struct Closing {
    gate: watch::Sender<()>,
    terminated: Vec<Terminated>,
}

impl Closing {
    /// Lets the producers terminate, and gives the errors that they end with.
    pub(crate) async fn finish(self) -> impl Iterator<Item = StageError> {
        drop(self.gate);
        join_all(self.terminated).await.into_iter().filter_map(Result::err)
    }
}

trait AnyOutlet: Send + Sync {
    fn stats(&self) -> StageStats;
    fn losses(&self) -> [u64; 2];
    fn set_paused(&self, paused: bool);
    fn cut_off(&self);
    fn watch(&self, waker: Waker);
    fn is_exhausted(&self) -> bool;
    fn message_size(&self) -> usize;
    fn set_waiting_share(&self, count: usize);
}

impl<T: Send + 'static> AnyOutlet for Outlet<T> {
    fn stats(&self) -> StageStats {
        Outlet::stats(self)
    }

    fn losses(&self) -> [u64; 2] {
        losses(self).into()
    }

    fn set_paused(&self, paused: bool) {
        if paused { self.pause() } else { self.resume() }
    }

    fn cut_off(&self) {
        cut_off(self);
    }

    fn watch(&self, waker: Waker) {
        host::watch(self, waker);
    }

    fn is_exhausted(&self) -> bool {
        host::is_exhausted(self)
    }

    fn message_size(&self) -> usize {
        host::message_size(self)
    }

    fn set_waiting_share(&self, count: usize) {
        host::set_waiting_share(self, count);
    }
}

impl Source {
    /// Whether the pipeline has started it, and is its only subscriber.
    pub(super) fn is_owned(&self) -> bool {
        self.stop.is_some()
    }

    pub(super) fn stop(&self) {
        self.stop.as_ref().map_or_else(|| self.subscription.cancel(), |stop| stop());
    }

    pub(super) fn set_paused(&self, paused: bool) {
        if self.is_owned() {
            self.outlet.set_paused(paused);
        }
    }

    pub(super) fn cut_off(&self) {
        if self.is_owned() {
            self.outlet.cut_off();
        }
    }

    pub(super) fn stats(&self) -> StageStats {
        self.outlet.stats()
    }

    pub(super) fn losses(&self) -> [u64; 2] {
        self.outlet.losses()
    }

    /// Has `waker` woken when its status changes.
    pub(crate) fn watch(&self, waker: Waker) {
        self.outlet.watch(waker);
    }

    /// Whether it has nothing more to deliver, apart from what comes again.
    pub(crate) fn is_exhausted(&self) -> bool {
        let StageStats { status, buffered, .. } = self.stats();
        buffered == 0
            && (self.outlet.is_exhausted() || matches!(status, Status::Draining | Status::Finished))
    }

    /// About how many bytes its messages have, or 0 if it does not say.
    pub(crate) fn message_size(&self) -> usize {
        self.outlet.message_size()
    }

    pub(crate) fn set_waiting_share(&self, count: usize) {
        if self.is_owned() {
            self.outlet.set_waiting_share(count);
        }
    }
}

impl<T: Send + 'static> SourcePlan<T> {
    pub(crate) fn owned<P: Producer<Event = Message<T>>>(
        mut stage: StageBuilder<Producing<P>>,
    ) -> Self {
        let policy = stage.failure_policy();
        Self::Owned(Box::new(|place| start(stage, place, false)), policy)
    }

    pub(crate) fn factory<P: Producer<Event = Message<T>>>(
        count: usize,
        factory: impl Fn(usize) -> P + Send + Sync + 'static,
    ) -> Self {
        let factory = Arc::new(factory);
        let sample = factory.clone();
        let start = move |place: Placement<'_>| {
            let (factory, index) = (factory.clone(), place.share.index);
            let stage = stage_core::producer_from(move || factory(index));
            start(stage.restart(place.config.restart), place, true)
        };
        Self::Factory(count, Box::new(start), Box::new(move || sample(0).failure_policy()))
    }

    /// The policy that its producer declares. A running stage is taken to have the default.
    #[cfg_attr(not(feature = "testing"), expect(dead_code, reason = "only a test asks"))]
    pub(crate) fn failure_policy(&self) -> FailurePolicy {
        match self {
            Self::Owned(_, policy) => *policy,
            Self::Factory(.., policy) => policy(),
            Self::External(_) => FailurePolicy::new(),
        }
    }

    /// Gives each factory the number of producers that the settings ask for, and checks it.
    pub(crate) fn apply_count(plans: &mut [Self], config: &mut Config) -> Result<(), SettingError> {
        let (setting, mut has_factory) = (config.producers, false);
        for plan in plans {
            if let Self::Factory(count, ..) = plan {
                *count = setting.unwrap_or(*count);
                config.producers = Some(*count);
                config.check()?;
                has_factory = true;
            }
        }
        if setting.is_some() && !has_factory {
            let problem = "needs sources made by a factory; remove it, or use `.producers(..)`";
            return Err(SettingError::new("producers", problem));
        }
        Ok(())
    }

    fn count(&self) -> usize {
        if let Self::Factory(count, ..) = self { *count } else { 1 }
    }

    /// A future for each producer, which starts it.
    fn starts(self, place: Placement<'_>) -> Vec<Starting<T>> {
        match self {
            Self::Owned(start, _) => vec![start(place)],
            Self::Factory(count, start, _) => (0..count)
                .map(|index| start(Placement { share: Share { index, ..place.share }, ..place }))
                .collect(),
            Self::External(outlet) => vec![async { connect(outlet, None, None) }.boxed()],
        }
    }
}

/// Starts the sources one after the other. If one fails, those before it are closed again.
///
/// `most_in_flight` gives what the pipeline may ever hold, with so many sources.
pub(crate) async fn start_sources<T: Send + 'static>(
    config: &Config,
    scheduler: &Scheduler,
    plans: Vec<SourcePlan<T>>,
    most_in_flight: impl FnOnce(usize) -> usize,
) -> Result<(Vec<Source>, Vec<Inbox<Message<T>>>, Closing), Failure> {
    let count: usize = plans.iter().map(SourcePlan::count).sum();
    let part = |whole: usize| whole.div_ceil(count.max(1));

    let share = Share {
        index: 0,
        budget: Some(part(most_in_flight(count))),
        batch: config.batchers.iter().map(|batcher| part(batcher.size)).max(),
    };
    let (opener, gate) = watch::channel(());
    let place = Placement { config, scheduler, share, gate: &gate };
    let starts = Vec::from_iter(plans.into_iter().flat_map(|plan| plan.starts(place)));
    let (mut sources, mut inboxes) = (Vec::new(), Vec::new());
    let mut closing = Closing { gate: opener, terminated: Vec::new() };
    for start in starts {
        match start.await {
            Ok(Connection { source, inbox, terminated }) => {
                sources.push(source);
                inboxes.push(inbox);
                closing.terminated.extend(terminated);
            }
            Err(failure) => {
                sources.iter().for_each(Source::stop);
                drop(inboxes);
                drop(closing.finish().await);
                return Err(failure);
            }
        }
    }
    Ok((sources, inboxes, closing))
}

fn start<T: Send + 'static, P: Producer<Event = Message<T>>>(
    stage: StageBuilder<Producing<P>>,
    Placement { config, scheduler, share, gate }: Placement<'_>,
    numbered: bool,
) -> Starting<T> {
    let mut gate = gate.clone();
    let gate = async move { drop(gate.changed().await) };
    let (spawned, task) = oneshot::channel::<JoinHandle<()>>();
    let scheduler = scheduler.clone();
    let spawn = move |stage| drop(spawned.send(tokio::spawn(scheduler.task(stage))));
    let embedding = Embedding::new(share, gate, spawn);
    let stage = embedding.apply(stage.shutdown_timeout(config.shutdown_timeout), |name| {
        let number = if numbered { format!("[{}]", share.index) } else { String::new() };
        format!("{}/{name}{number}", config.name)
    });
    Box::pin(async move {
        let stage = stage.start().await?;
        let (outlet, handle) = (stage.outlet(), stage.handle());
        let terminated = async move {
            let result = stage.join().await;
            if let Ok(task) = task.await {
                let _ = task.await;
            }
            result.map(discard)
        };
        connect(outlet, Some(Box::new(move || handle.stop())), Some(terminated.boxed()))
    })
}

fn connect<T: Send + 'static>(
    outlet: Outlet<Message<T>>,
    stop: Option<Box<dyn Fn() + Send + Sync>>,
    terminated: Option<Terminated>,
) -> Result<Connection<T>, Failure> {
    let inbox = Inbox::subscribe(&outlet, WINDOW)?;
    let subscription = inbox.subscription().clone();
    Ok(Connection {
        source: Source { outlet: Box::new(outlet), subscription, stop },
        inbox,
        terminated,
    })
}

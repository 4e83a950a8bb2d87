use super::{
    Consumer, Embedding, Producer, ProducerConsumer, Stage, StageHandle,
    driver::Driver,
    mailbox::Mailbox,
    role::{Consuming, Emits, Producing, Receives, Role, Transforming},
    supervise::{Factory, Supervisor},
};
use crate::{
    Backoff, FailurePolicy, Keep, Outlet, Restart, SettingError, StageError, SubscribeOptions,
    contain::Contained,
    control::{Control, Share},
    dispatch::Dispatcher,
    isolate::catch_sync,
    outlet::{AnyDispatcher, BufferPolicy, DiscardHook, Exchange, Hub, Reach},
};
use std::{any::type_name, fmt, sync::Arc, time::Duration};
use tokio::sync::oneshot;

/// Begins building a stage that runs a [`Producer`].
pub fn producer<P: Producer>(producer: P) -> StageBuilder<Producing<P>> {
    StageBuilder::new(Origin::Value(Contained::new(producer)))
}

/// Begins building a stage that runs a [`ProducerConsumer`].
pub fn producer_consumer<S: ProducerConsumer>(stage: S) -> StageBuilder<Transforming<S>> {
    StageBuilder::new(Origin::Value(Contained::new(stage)))
}

/// Begins building a stage that runs a [`Consumer`].
pub fn consumer<C: Consumer>(consumer: C) -> StageBuilder<Consuming<C>> {
    StageBuilder::new(Origin::Value(Contained::new(consumer)))
}

/// Like [`producer`], but the stage [restarts](StageBuilder::restart) with a new value.
pub fn producer_from<P: Producer>(
    factory: impl FnMut() -> P + Send + 'static,
) -> StageBuilder<Producing<P>> {
    StageBuilder::new(Origin::Factory(Contained::new(Box::new(factory))))
}

/// Like [`producer_consumer`], but the stage [restarts](StageBuilder::restart) with a new value.
pub fn producer_consumer_from<S: ProducerConsumer>(
    factory: impl FnMut() -> S + Send + 'static,
) -> StageBuilder<Transforming<S>> {
    StageBuilder::new(Origin::Factory(Contained::new(Box::new(factory))))
}

/// Like [`consumer`], but the stage [restarts](StageBuilder::restart) with a new value.
pub fn consumer_from<C: Consumer>(
    factory: impl FnMut() -> C + Send + 'static,
) -> StageBuilder<Consuming<C>> {
    StageBuilder::new(Origin::Factory(Contained::new(Box::new(factory))))
}

type Upstream<T> = (Outlet<T>, SubscribeOptions<T>);

enum Origin<S> {
    Value(Contained<S>),
    Factory(Factory<S>),
}

/// The settings of a stage that has not started.
#[must_use = "the stage does nothing until `start` is awaited"]
pub struct StageBuilder<R: Role> {
    origin: Origin<R::State>,
    name: String,
    shutdown_timeout: Duration,
    poll_interval: Duration,
    backoff: Option<Backoff>,
    restart: Option<Restart>,
    dispatcher: Option<AnyDispatcher<R::Out>>,
    buffer: BufferPolicy,
    on_discard: Option<DiscardHook<R::Out>>,
    paused: bool,
    subscriptions: Vec<Upstream<R::In>>,
    embedding: Option<Embedding>,
}

impl<R: Role> StageBuilder<R> {
    fn new(origin: Origin<R::State>) -> Self {
        Self {
            origin,
            name: short_type_name(type_name::<R::State>()).to_owned(),
            shutdown_timeout: Duration::from_secs(30),
            poll_interval: Duration::from_millis(200),
            backoff: None,
            restart: None,
            dispatcher: None,
            buffer: BufferPolicy { size: 10_000, keep: None },
            on_discard: None,
            paused: false,
            subscriptions: Vec::new(),
            embedding: None,
        }
    }

    /// The name in errors, logs and stats. By default it is the name of the stage's type.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// How long after a stop request the stage is cut off. 30 s by default.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Self {
        self.shutdown_timeout = timeout;
        self
    }

    /// After a transient error from `handle_demand` or `handle_events`, waits and goes on with the
    /// same state. A panic or a permanent failure still ends or restarts the stage.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = Some(backoff);
        self
    }

    /// How often a stage made from a factory restarts after an error or a panic. It keeps its
    /// subscriptions, demand and buffer. By default, 3 times in 5 s.
    pub fn restart(mut self, restart: Restart) -> Self {
        self.restart = Some(restart);
        self
    }

    pub(super) fn embed(
        mut self,
        embedding: Embedding,
        rename: impl FnOnce(&str) -> String,
    ) -> Self {
        (self.name, self.embedding) = (rename(&self.name), Some(embedding));
        // One that has a factory is restarted instead.
        if let Origin::Value(_) = self.origin {
            self.backoff.get_or_insert_default();
        }
        self
    }

    fn check(&self) -> Result<(), SettingError> {
        SettingError::check_duration("poll_interval", self.poll_interval)?;
        self.dispatcher.as_ref().map_or(Ok(()), |dispatcher| dispatcher.check())?;
        self.backoff.map_or(Ok(()), |backoff| backoff.check("backoff"))?;
        self.subscriptions.iter().try_for_each(|(_, options)| options.demand.check())?;
        match (&self.origin, self.restart) {
            (Origin::Value(_), Some(_)) => Err(SettingError::new(
                "restart",
                "needs a factory; build the stage with `producer_from` or its like",
            )),
            (_, restart) => restart.map_or(Ok(()), |restart| restart.check()),
        }
    }

    /// Checks the settings, runs `init`, subscribes, and spawns the stage's task.
    ///
    /// Must be called on a tokio runtime with time enabled. Cancelling it drops the stage.
    pub async fn start(self) -> Result<Stage<R>, StageError> {
        let share = self.embedding.as_ref().map_or_else(Share::default, |place| place.share);
        let control = Arc::new(Control::new(&self.name, share));
        self.check().map_err(|error| StageError::new(&control.name, error))?;
        let (mut state, factory) = match self.origin {
            Origin::Value(state) => (state, None),
            Origin::Factory(mut factory) => {
                let state = catch_sync(&mut *factory).map(Contained::new);
                (state.map_err(|panic| StageError::new(&control.name, panic))?, Some(factory))
            }
        };

        let exchange = Exchange::new(self.dispatcher, self.buffer);
        let hub = Arc::new(Hub::new(exchange, control.clone(), self.on_discard));
        let mailbox = Arc::new(Mailbox::new());
        let outlet = Outlet { hub: hub.clone(), reach: Arc::new(Reach::new(hub.clone())) };
        if self.paused {
            outlet.pause();
        }
        let (ended, ending) = tokio::sync::watch::channel(None);
        let handle = StageHandle::new(outlet, &mailbox, ending);
        let mut driver = Driver::new(mailbox, hub, self.poll_interval, self.backoff);
        driver.init(&mut *state).await.map_err(|error| StageError::new(&control.name, error))?;

        let (gate, spawn) = self.embedding.map(|place| (place.gate, place.spawn)).unzip();
        let supervisor = Supervisor {
            driver,
            factory,
            restart: self.restart.unwrap_or_default(),
            shutdown_timeout: self.shutdown_timeout,
            gate,
        };
        for (producer, options) in self.subscriptions {
            if let Err(error) = handle.connect(&producer, options, None) {
                return Err(supervisor.give_up(state, error).await);
            }
        }
        let (done, result) = oneshot::channel();
        let task = async move {
            let result = supervisor.run(state).await;
            ended.send_replace(Some(result.as_ref().map(|_| ()).map_err(Clone::clone)));
            let _ = done.send(result);
        };
        match spawn {
            Some(spawn) => spawn(Box::pin(task)),
            None => drop(tokio::spawn(task)),
        }
        tracing::debug!(stage = &*control.name, "stage started");
        Ok(Stage { handle, result })
    }
}

impl<P: Producer> StageBuilder<Producing<P>> {
    /// The longest wait after a `handle_demand` that emitted nothing. The wait doubles from 1 ms
    /// up to this, which is 200 ms by default.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.poll_interval = interval;
        self
    }

    /// For a host: that of its producer. A factory is called for it.
    #[doc(hidden)]
    pub fn failure_policy(&mut self) -> FailurePolicy {
        match &mut self.origin {
            Origin::Value(producer) => producer.failure_policy(),
            Origin::Factory(factory) => factory().failure_policy(),
        }
    }
}

impl<R: Emits> StageBuilder<R> {
    /// How events are shared among subscribers. [`Fair`](crate::dispatch::Fair) by default.
    pub fn dispatcher(mut self, dispatcher: impl Dispatcher<R::Out>) -> Self {
        self.dispatcher = Some(Contained::new(Box::new(dispatcher)));
        self
    }

    /// How many events may wait for demand. 10,000 by default.
    ///
    /// When it is reached, [`Outlet::push`] waits. What one callback emits is always kept, unless
    /// [`buffer_keep`](Self::buffer_keep) is set.
    pub fn buffer_size(mut self, size: usize) -> Self {
        self.buffer.size = size;
        self
    }

    /// Lets any number of events wait for demand, which lifts the bound on memory.
    pub fn buffer_unbounded(self) -> Self {
        self.buffer_size(usize::MAX)
    }

    /// Has a full buffer discard events instead. They are counted and logged.
    pub fn buffer_keep(mut self, keep: Keep) -> Self {
        self.buffer.keep = Some(keep);
        self
    }

    /// Gets each event that is shed, or is left over when the stage ends. A panic in it ends the
    /// stage.
    pub fn on_discard(mut self, hook: impl Fn(R::Out) + Send + Sync + 'static) -> Self {
        self.on_discard = Some(Contained::new(Box::new(hook)));
        self
    }

    /// Starts paused, until [`Outlet::resume`] or until its last handle is dropped.
    pub fn paused(mut self) -> Self {
        self.paused = true;
        self
    }
}

impl<R: Receives> StageBuilder<R> {
    /// Subscribes to `producer` at the start. Pass a [`Demand`](crate::Demand) as `options`.
    pub fn subscribe_to(
        mut self,
        producer: &Outlet<R::In>,
        options: impl Into<SubscribeOptions<R::In>>,
    ) -> Self {
        self.subscriptions.push((producer.clone(), options.into()));
        self
    }
}

/// The name of a type without its path and parameters, looking through `Map`.
fn short_type_name(name: &str) -> &str {
    let (path, parameters) = name.split_once('<').unwrap_or((name, ""));
    if path.starts_with("stage_core::") && path.ends_with("::Map") {
        return short_type_name(parameters);
    }
    path.split(',').next().and_then(|path| path.rsplit("::").next()).unwrap_or(name)
}

impl<R: Role> fmt::Debug for StageBuilder<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StageBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

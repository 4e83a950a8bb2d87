use crate::{
    Batcher, Failure, Message, Outlet, Pipeline, PipelineError, Processor, Producer, RateLimit,
    Restart, Retry, SendFn, SendFn2, SettingError, Settings,
    config::StepConfig,
    engine::{self, Async, Blocking, Chain, Plan, RunProcessor, SourcePlan},
    handler::ProcessFn,
};
use stage_core::{StageBuilder, role::Producing};
use std::{
    fmt,
    hash::{BuildHasher, Hash},
    marker::PhantomData,
    time::Duration,
};

/// The output type of a [`PipelineBuilder`] that has no step yet.
#[derive(Debug)]
pub enum Unprocessed {}

/// Declares a pipeline: sources, then steps, then any batchers.
///
/// `T` is the data of its messages and `U` the last step's output. Both are inferred.
#[must_use = "the pipeline does nothing until `start` is awaited"]
pub struct PipelineBuilder<T: 'static, U = Unprocessed>(pub(crate) Plan<T, U>);

impl<T: Send + 'static> Pipeline<T> {
    /// Begins declaring a pipeline. The name appears in errors, logs, stats and metrics.
    pub fn builder(name: impl Into<String>) -> PipelineBuilder<T> {
        PipelineBuilder(Plan::new(name.into()))
    }
}

impl<T: Send + 'static> PipelineBuilder<T> {
    /// Declares the first step, which is called `processors`. Its handler is an async closure or an
    /// `async fn`. Each call uses a clone of it.
    ///
    /// The output goes to the [next step](Self::then), or to the batchers. With neither, the
    /// message has succeeded.
    pub fn process<U, F>(self, handler: F) -> PipelineBuilder<T, U>
    where
        U: Send + 'static,
        F: AsyncFnOnce(&mut Message<T>) -> Result<U, Failure>
            + for<'a> SendFn<'a, Message<T>, Result<U, Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.processor(ProcessFn(handler, PhantomData))
    }

    /// Like [`process`](Self::process), with a type that implements [`Processor`].
    pub fn processor<P: Processor<T>>(self, processor: P) -> PipelineBuilder<T, P::Output> {
        self.first_step(Async(processor))
    }

    /// Like [`process`](Self::process), for a handler that blocks or computes for long. It runs on
    /// tokio's blocking threads.
    ///
    /// A thread cannot be cancelled. Past the [`timeout`](Self::timeout) the message fails, and
    /// past the shutdown deadline it is requeued, only once the handler returns.
    pub fn process_blocking<U: Send + 'static>(
        self,
        handler: impl Fn(&mut Message<T>) -> Result<U, Failure> + Send + Sync + 'static,
    ) -> PipelineBuilder<T, U> {
        self.first_step(Blocking::new(handler))
    }

    fn first_step<H: RunProcessor<T>>(self, handler: H) -> PipelineBuilder<T, H::Output> {
        let mut common = self.0.common;
        if !self.0.batchers.is_empty() {
            let problem = "is declared before `process`; move it after that";
            common.misplaced.get_or_insert(SettingError::new("batcher", problem));
        }
        PipelineBuilder(Plan { common, steps: Some(Chain::new(handler)), batchers: Vec::new() })
    }
}

/// Later steps. Each has settings of its own, and inherits none.
impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    /// Adds a step whose handler is an async closure or an `async fn`. Each call uses a clone of it.
    ///
    /// The handler gets the same message, with the output of the step before as its data. So it is
    /// acknowledged once, after its last step and its batch. The name appears in settings, stats,
    /// spans, metrics and failures.
    ///
    /// ```
    /// use stage_broadway::{Message, Pipeline, Producer};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let pipeline = Pipeline::builder("pages")
    ///     .producer(stage_producers::iter(["7", "12"]).map(Message::new))
    ///     .process(async |message| Ok(message.data.parse::<u64>()?))
    ///     .concurrency(2)
    ///     .then("fetch", async |message| Ok(format!("page {}", message.data)))
    ///     .concurrency(200)
    ///     .start()
    ///     .await?;
    /// # assert_eq!(pipeline.join().await?.succeeded, 2);
    /// # Ok(())
    /// # }
    /// ```
    pub fn then<V, F>(self, name: impl Into<String>, handler: F) -> PipelineBuilder<T, V>
    where
        V: Send + 'static,
        F: AsyncFnOnce(&mut Message<U>) -> Result<V, Failure>
            + for<'a> SendFn<'a, Message<U>, Result<V, Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.then_processor(name, ProcessFn(handler, PhantomData))
    }

    /// Like [`then`](Self::then), with a type that implements [`Processor`].
    pub fn then_processor<P: Processor<U>>(
        self,
        name: impl Into<String>,
        processor: P,
    ) -> PipelineBuilder<T, P::Output> {
        self.later_step(name.into(), Async(processor))
    }

    /// Like [`then`](Self::then), for a handler that blocks or computes for long. It runs as that
    /// of [`process_blocking`](PipelineBuilder::process_blocking) does.
    pub fn then_blocking<V: Send + 'static>(
        self,
        name: impl Into<String>,
        handler: impl Fn(&mut Message<U>) -> Result<V, Failure> + Send + Sync + 'static,
    ) -> PipelineBuilder<T, V> {
        self.later_step(name.into(), Blocking::new(handler))
    }

    fn later_step<H: RunProcessor<U>>(
        self,
        name: String,
        handler: H,
    ) -> PipelineBuilder<T, H::Output> {
        let Plan { mut common, steps, batchers } = self.0;
        if !batchers.is_empty() {
            let problem = "is declared after a batcher; batchers come after the last step";
            common.misplaced.get_or_insert(SettingError::new(format!("steps.{name}"), problem));
        }
        common.config.steps.push(StepConfig::new(name));
        let steps = steps.map(|steps| steps.then(handler));
        PipelineBuilder(Plan { common, steps, batchers: Vec::new() })
    }
}

/// Sources. Any number may be added. The pipeline ends when all have, and stops when one fails.
impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    /// Adds a producer. Use `.map(Message::new)` on one whose events are not messages.
    pub fn producer(
        self,
        producer: impl Producer<Event = Message<T>>, // add `.map(Message::new)` to plain events
    ) -> Self {
        self.producer_stage(stage_core::producer(producer))
    }

    /// Adds a producer with settings of its own, such as a name, a back-off or a poll interval:
    /// begin with [`producer`](crate::producer). The `shutdown_timeout` is always the pipeline's.
    pub fn producer_stage<P>(mut self, stage: StageBuilder<Producing<P>>) -> Self
    where
        P: Producer<Event = Message<T>>,
    {
        self.0.common.sources.push(SourcePlan::owned(stage));
        self
    }

    /// Adds `count` producers, each made by `factory` from its index. One that fails transiently
    /// is made again, within the [`restart`](Self::restart) limit.
    pub fn producers<P>(
        mut self,
        count: usize,
        factory: impl Fn(usize) -> P + Send + Sync + 'static,
    ) -> Self
    where
        P: Producer<Event = Message<T>>,
    {
        self.0.common.sources.push(SourcePlan::factory(count, factory));
        self
    }

    /// Takes messages from a running stage. The pipeline never pauses or stops that stage.
    pub fn subscribe_to(mut self, stage: &Outlet<Message<T>>) -> Self {
        self.0.common.sources.push(SourcePlan::External(stage.clone()));
        self
    }

    /// How often one of the [`producers`](Self::producers) restarts. By default, 3 times in 5 s.
    pub fn restart(mut self, restart: Restart) -> Self {
        self.0.common.config.restart = restart;
        self
    }
}

/// The settings of a step: of the one declared last, or of the first if there is none yet.
impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    /// How many messages the step handles at once. Twice the number of cores by default.
    pub fn concurrency(mut self, concurrency: usize) -> Self {
        self.0.common.config.last_step().concurrency = concurrency;
        self
    }

    /// How many messages the default budget allows for each of the step's workers. 10 by default.
    pub fn max_demand(mut self, max_demand: usize) -> Self {
        self.0.common.config.last_step().max_demand = max_demand;
        self
    }

    /// Cancels a handler of the step that runs for longer than this, and fails its message. A wait
    /// for the next step does not count. None by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.common.config.last_step().timeout = Some(timeout);
        self
    }

    /// Repeats the step, and no other, after a transient failure. Off by default.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.0.common.config.last_step().retry = retry;
        self
    }

    /// Limits how fast the step starts messages, from all sources together and retries included.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.0.common.config.last_step().rate_limit = Some(limit);
        self
    }
}

/// The settings of the whole pipeline.
impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    /// The budget: the most messages that are received and not yet settled.
    ///
    /// By default it is `concurrency × max_demand` for each step, plus what the batchers need to
    /// fill.
    pub fn max_in_flight(mut self, max_in_flight: usize) -> Self {
        self.0.common.config.max_in_flight = Some(max_in_flight);
        self
    }

    /// Has each step handle the messages of one key one at a time, in the order received, on any
    /// free worker.
    ///
    /// It replaces the source's own order key.
    pub fn ordered_by<K: Hash>(
        mut self,
        key: impl Fn(&Message<T>) -> K + Send + Sync + 'static,
    ) -> Self {
        let hasher = foldhash::quality::RandomState::default();
        self.0.common.order_key = Some(Box::new(move |message| hasher.hash_one(key(message))));
        self
    }

    /// Shows messages to `hook` before the first step, in groups of up to `max_demand`, for
    /// bulk look-ups. It may sort them; they are processed in their order of arrival all the same.
    ///
    /// The first step's settings apply to it. If it fails for good, so does the whole group.
    pub fn prepare<F>(mut self, hook: F) -> Self
    where
        F: AsyncFnOnce(&mut [Message<T>]) -> Result<(), Failure>
            + for<'a> SendFn<'a, [Message<T>], Result<(), Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.0.common.prepare = Some(Box::new(move |group| Box::pin(hook.clone()(group))));
        self
    }

    /// Adds a batcher. An output goes to the first whose [`when`](Batcher::when) accepts it; if
    /// none does, its message fails.
    pub fn batcher(
        mut self,
        batcher: Batcher<U>, // of the last step's output, so it comes after that step
    ) -> Self {
        self.0.common.config.batchers.push(batcher.config);
        self.0.batchers.push(batcher.plan);
        self
    }

    /// Gets each message that has failed for good, in a step or a batcher, with the reason. Its
    /// data is the source's, as the first step left it.
    ///
    /// It can dead-letter the message, and choose what the source is told with
    /// [`Message::on_failure`]. The source is told only after it returns. If it fails itself, the
    /// message is requeued. Without a failure handler, failures are logged.
    pub fn failure_handler<F>(mut self, handler: F) -> Self
    where
        F: AsyncFnOnce(&mut Message<T>, Failure) -> Result<(), Failure>
            + for<'a> SendFn2<'a, Message<T>, Failure, Result<(), Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.0.common.on_failure =
            Some(Box::new(move |message, failure| Box::pin(handler.clone()(message, failure))));
        self
    }

    /// Stops the pipeline, with an error, once this many messages in a row have failed. By
    /// default, and with 0, there is no limit.
    pub fn max_consecutive_failures(mut self, limit: u64) -> Self {
        self.0.common.config.max_consecutive_failures = limit;
        self
    }
}

/// Starting and stopping.
impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    /// Requests a [stop](Pipeline::stop) when `trigger` completes. Several may be given.
    pub fn stop_on(mut self, trigger: impl Future + Send + 'static) -> Self {
        self.0.common.stops.push(Box::pin(async move { drop(trigger.await) }));
        self
    }

    /// Requests a [stop](Pipeline::stop) on SIGINT or SIGTERM; on Windows, on Ctrl-C.
    ///
    /// As with any use of `tokio::signal`, these signals then never end the process by themselves.
    pub fn stop_on_signal(mut self) -> Self {
        self.0.common.signals = true;
        self
    }

    /// How long after a stop request the remaining work is cancelled. 30 s by default.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Self {
        self.0.common.config.shutdown_timeout = timeout;
        self
    }

    /// After this long with work and no progress, the pipeline logs a warning that names the
    /// step, and is not [ready](crate::Health). 60 s by default.
    pub fn stall_timeout(mut self, timeout: Duration) -> Self {
        self.0.common.config.stall_timeout = timeout;
        self
    }

    /// Overrides what the code says, before or after this call, with whatever `settings` hold.
    pub fn settings(mut self, settings: &Settings) -> Self {
        self.0.common.overrides.push(settings.clone());
        self
    }

    /// Checks the settings, starts the producers, and runs the pipeline in the background.
    ///
    /// Must be called on a tokio runtime with time enabled. If it fails or is cancelled, the
    /// producers that had started are stopped.
    pub async fn start(self) -> Result<Pipeline<T>, PipelineError> {
        engine::start(self.0).await.map(Pipeline::new)
    }
}

impl<T, U> fmt::Debug for PipelineBuilder<T, U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PipelineBuilder").field(&self.0.common.config).finish()
    }
}

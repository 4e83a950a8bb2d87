mod shapes;
mod steps;

use crate::{
    Batcher, DeadLetters, Failure, Message, Outlet, Pipeline, PipelineError, Producer, Restart,
    SendFn, SendFn2, Settings,
    engine::{self, Plan, SourcePlan},
};
use stage_core::contain::Contained;
use stage_core::{StageBuilder, role::Producing};
use std::{
    fmt,
    hash::{BuildHasher, Hash},
    time::Duration,
};
use tracing::Span;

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

    /// A second budget: the most that the unsettled messages may weigh together, such as in bytes.
    ///
    /// Each is weighed as it arrives, and one that does not fit waits. One that is over the limit
    /// by itself goes through alone. Sources are asked for as many as should fit, judging by the
    /// latest weights.
    pub fn max_in_flight_weight(
        mut self,
        limit: u64,
        weigh: impl Fn(&Message<T>) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.0.common.config.max_in_flight_weight = Some(limit);
        self.0.common.inspect.weigh = Some(Contained::new(Box::new(weigh)));
        self
    }

    /// Room beside [`max_in_flight`](Self::max_in_flight) for messages that wait for a retry, or
    /// for an earlier one of their key. Up to this many of them then keep no other message out.
    ///
    /// By default there is room for 1,000 while some message is failing and others succeed, and none
    /// if `max_in_flight` is set. A source may ask for more, as Kafka does.
    pub fn max_waiting(mut self, max_waiting: usize) -> Self {
        self.0.common.config.max_waiting = Some(max_waiting);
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
        self.0.common.inspect.order_key =
            Some(Contained::new(Box::new(move |message| hasher.hash_one(key(message)))));
        self
    }

    /// Gives each message a span of your making when it is received, such as one with a remote
    /// parent.
    ///
    /// Every try in every step, and the failure handler, run inside it. The span of a batch links
    /// to those of its items. It closes when the message is settled.
    pub fn span(mut self, make: impl Fn(&Message<T>) -> Span + Send + Sync + 'static) -> Self {
        self.0.common.inspect.span = Some(Contained::new(Box::new(make)));
        self
    }

    /// Shows messages to `hook` before the first step, in groups of up to `max_demand`, for
    /// bulk look-ups. It may sort them; they are processed in their order of arrival all the same.
    ///
    /// The first step's settings apply to it. A group that fails is searched, as a
    /// [batch](Batcher::search) is.
    pub fn prepare<F>(mut self, hook: F) -> Self
    where
        F: AsyncFn(&mut [Message<T>]) -> Result<(), Failure>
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
    /// none does, its message fails. To give an output to two, see [`tee`](Self::tee).
    pub fn batcher(
        mut self,
        batcher: Batcher<U>, // of the last step's output, so it comes after that step
    ) -> Self {
        self.0.common.config.batchers.push(batcher.config);
        self.0.batchers.push(batcher.plan);
        self.0.common.follows_batcher = true;
        self
    }

    /// Where messages go that are given up, in place of their source's own dead-letter place.
    ///
    /// A message is acknowledged only once its letter is confirmed. Until then it is kept.
    pub fn dead_letters(mut self, place: impl DeadLetters<T>) -> Self {
        self.0.common.remedies.dead_letters = Some(Box::new(place));
        self
    }

    /// A write of a dead letter that takes longer than this has failed. 1 minute by default.
    pub fn dead_letter_timeout(mut self, timeout: Duration) -> Self {
        self.0.common.config.dead_letter_timeout = Some(timeout);
        self
    }

    /// Sees each failed delivery of a message, after the retries of its step or batcher. Its data is
    /// the source's, as the first step left it.
    ///
    /// [`Message::failure_action`] says what will be done, and [`Message::on_failure`] changes that.
    /// It is done only after the handler returns. If the handler fails, the message comes again.
    pub fn failure_handler<F>(mut self, handler: F) -> Self
    where
        F: AsyncFn(&mut Message<T>, Failure) -> Result<(), Failure>
            + for<'a> SendFn2<'a, Message<T>, Failure, Result<(), Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.0.common.remedies.handler =
            Some(Box::new(move |message, failure| Box::pin(handler.clone()(message, failure))));
        self
    }

    /// Cancels a call of the [`failure_handler`](Self::failure_handler) that runs for longer than
    /// this, which has then failed. None by default.
    pub fn failure_handler_timeout(mut self, timeout: Duration) -> Self {
        self.0.common.config.failure_handler_timeout = Some(timeout);
        self
    }

    /// Stops the pipeline, with an error, once this many messages in a row have failed in one step or
    /// batcher. No more handlers start, and the other messages are released. By default, and with 0, there is no
    /// limit.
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

    /// Requests a [stop](Pipeline::stop) on SIGINT or SIGTERM; on Windows, on Ctrl-C. A second
    /// SIGINT or Ctrl-C [aborts](Pipeline::abort) it.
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

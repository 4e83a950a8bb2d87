//! The forms of a step's handler, and a step's settings.

use super::PipelineBuilder;
#[cfg(feature = "tower")]
use crate::engine::SharedService;
use crate::{
    CircuitBreaker, Failure, FailureClass, Message, Processor, RateLimit, Retry, SendFn,
    SendStateFn, SettingError,
    config::{Link, StepConfig},
    engine::{Async, Blocking, Chain, Handler, Passes, Plan, Returned, Stateful, Updated},
    handler::ProcessFn,
    retry::Classifier,
};
use std::{marker::PhantomData, time::Duration};
#[cfg(feature = "tower")]
use tower_service::Service;

impl<T: Send + 'static> PipelineBuilder<T> {
    /// Declares the first step, which is called `processors`. Its handler is an async closure or an
    /// `async fn`.
    ///
    /// Each call uses a clone of the closure. So a `Vec` that it captures is copied each time, and a
    /// change to what it captures does not compile. Share such things in an `Arc`, or use
    /// [`process_with_state`](Self::process_with_state).
    ///
    /// ```compile_fail,E0525
    /// let mut count = 0;
    /// let counting = async move |_: &mut stage_broadway::Message<u8>| {
    ///     count += 1;
    ///     Ok(count)
    /// };
    /// stage_broadway::Pipeline::builder("counts").process(counting);
    /// ```
    ///
    /// The output goes to the [next step](Self::then), or to the batchers. With neither, the
    /// message has succeeded.
    pub fn process<U, F>(self, handler: F) -> PipelineBuilder<T, U>
    where
        U: Send + 'static,
        F: AsyncFn(&mut Message<T>) -> Result<U, Failure> // of the source's data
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

    /// Like [`process`](Self::process), with a state for each worker: a connection, a parser or a
    /// buffer.
    ///
    /// ```
    /// use stage_broadway::{Message, Pipeline};
    /// use tokio::{io::AsyncWriteExt, net::TcpStream};
    ///
    /// let builder = Pipeline::builder("lines").process_with_state(
    ///     async || Ok(TcpStream::connect("127.0.0.1:2003").await?),
    ///     async |socket, message: &mut Message<String>| {
    ///         Ok(socket.write_all(message.data.as_bytes()).await?)
    ///     },
    /// );
    /// ```
    ///
    /// `factory` is called when a worker has a message and no state is free, within the step's
    /// timeout. A transient error from it fails that try. A permanent one stops the pipeline, and
    /// the messages are released.
    ///
    /// A state is dropped after a panic, a timeout or a transient error that names no delay, so that a
    /// broken connection is made again. It is also dropped when the concurrency falls below the
    /// number of states, and at the end.
    pub fn process_with_state<S, M, U, F>(
        self,
        factory: impl FnOnce() -> M + Clone + Send + Sync + 'static,
        handler: F,
    ) -> PipelineBuilder<T, U>
    where
        S: Send + 'static,
        M: Future<Output = Result<S, Failure>> + Send + 'static,
        U: Send + 'static,
        F: AsyncFn(&mut S, &mut Message<T>) -> Result<U, Failure>
            + for<'a> SendStateFn<'a, S, Message<T>, Result<U, Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.first_step(Stateful::new(factory, Async(handler)))
    }

    /// Like [`process_blocking`](Self::process_blocking), with a
    /// [state for each worker](Self::process_with_state).
    pub fn process_blocking_with_state<S, M, U>(
        self,
        factory: impl FnOnce() -> M + Clone + Send + Sync + 'static,
        handler: impl Fn(&mut S, &mut Message<T>) -> Result<U, Failure> + Send + Sync + 'static,
    ) -> PipelineBuilder<T, U>
    where
        S: Send + 'static,
        M: Future<Output = Result<S, Failure>> + Send + 'static,
        U: Send + 'static,
    {
        self.first_step(Stateful::new(factory, Blocking::new(handler)))
    }

    /// Like [`process`](Self::process), with a tower service that is called with a clone of each
    /// message's data. Needs the feature `tower`.
    ///
    /// All workers share the one service. A message waits until it is ready, and the step's timeout
    /// begins only then. An error from `poll_ready` stops the pipeline, and the messages are
    /// released.
    #[cfg(feature = "tower")]
    #[cfg_attr(docsrs, doc(cfg(feature = "tower")))]
    pub fn process_service<S>(self, service: S) -> PipelineBuilder<T, S::Response>
    where
        T: Clone, // the service takes its request, and a retry needs the data again
        S: Service<T, Response: Send + 'static, Error: Into<Failure>, Future: Send>
            + Send
            + 'static,
    {
        self.first_step(SharedService::new(service))
    }

    fn first_step<H: Handler<Message<T>>>(self, handler: H) -> PipelineBuilder<T, H::Output> {
        let mut common = self.0.common;
        let early = match common.config.steps.get(1) {
            Some(step) => Some(format!("steps.{}", step.name)),
            None => (!common.config.batchers.is_empty()).then(|| "batcher".to_owned()),
        };
        if let Some(setting) = early {
            let problem = "is declared before `process`; move it after that";
            common.misplaced.get_or_insert(SettingError::new(setting, problem));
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
        F: AsyncFn(&mut Message<U>) -> Result<V, Failure> // of the step before's output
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
        self.later_step::<Returned, _>(name.into(), Async(processor))
    }

    /// Like [`then`](Self::then), for a handler that blocks or computes for long. It runs as that
    /// of [`process_blocking`](PipelineBuilder::process_blocking) does.
    pub fn then_blocking<V: Send + 'static>(
        self,
        name: impl Into<String>,
        handler: impl Fn(&mut Message<U>) -> Result<V, Failure> + Send + Sync + 'static,
    ) -> PipelineBuilder<T, V> {
        self.later_step::<Returned, _>(name.into(), Blocking::new(handler))
    }

    /// Like [`then`](Self::then), with a [state for each worker](PipelineBuilder::process_with_state).
    pub fn then_with_state<S, M, V, F>(
        self,
        name: impl Into<String>,
        factory: impl FnOnce() -> M + Clone + Send + Sync + 'static,
        handler: F,
    ) -> PipelineBuilder<T, V>
    where
        S: Send + 'static,
        M: Future<Output = Result<S, Failure>> + Send + 'static,
        V: Send + 'static,
        F: AsyncFn(&mut S, &mut Message<U>) -> Result<V, Failure>
            + for<'a> SendStateFn<'a, S, Message<U>, Result<V, Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.later_step::<Returned, _>(name.into(), Stateful::new(factory, Async(handler)))
    }

    /// Like [`then_blocking`](Self::then_blocking), with a
    /// [state for each worker](PipelineBuilder::process_with_state).
    pub fn then_blocking_with_state<S, M, V>(
        self,
        name: impl Into<String>,
        factory: impl FnOnce() -> M + Clone + Send + Sync + 'static,
        handler: impl Fn(&mut S, &mut Message<U>) -> Result<V, Failure> + Send + Sync + 'static,
    ) -> PipelineBuilder<T, V>
    where
        S: Send + 'static,
        M: Future<Output = Result<S, Failure>> + Send + 'static,
        V: Send + 'static,
    {
        self.later_step::<Returned, _>(name.into(), Stateful::new(factory, Blocking::new(handler)))
    }

    /// Like [`then`](Self::then), with a [tower service](PipelineBuilder::process_service). Needs the
    /// feature `tower`.
    #[cfg(feature = "tower")]
    #[cfg_attr(docsrs, doc(cfg(feature = "tower")))]
    pub fn then_service<S>(
        self,
        name: impl Into<String>,
        service: S,
    ) -> PipelineBuilder<T, S::Response>
    where
        U: Clone, // the service takes its request, and a retry needs the data again
        S: Service<U, Response: Send + 'static, Error: Into<Failure>, Future: Send>
            + Send
            + 'static,
    {
        self.later_step::<Returned, _>(name.into(), SharedService::new(service))
    }

    /// Adds a step that changes the data in place and passes it on, so that nothing is cloned.
    ///
    /// A retry gets the data as the last try left it.
    pub fn update<F>(self, name: impl Into<String>, handler: F) -> Self
    where
        F: AsyncFn(&mut Message<U>) -> Result<(), Failure>
            + for<'a> SendFn<'a, Message<U>, Result<(), Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.later_step::<Updated, _>(name.into(), Async(ProcessFn(handler, PhantomData)))
    }

    fn later_step<P: Passes, H: Handler<Message<U>>>(
        self,
        name: String,
        handler: H,
    ) -> PipelineBuilder<T, P::Output<U, H::Output>> {
        let (setting, link) =
            (format!("steps.{name}"), Link::Step(self.0.common.config.steps.len()));
        let mut builder = self.link(&setting, link, |chain| chain.then::<P, H>(handler));
        builder.0.common.config.steps.push(StepConfig::new(name));
        builder.0.common.classifiers.push(Classifier::default());
        builder.0.common.follows_batcher = false;
        builder
    }
}

/// The settings of a step: of the one declared last, or of the first if there is none yet. After a
/// batcher they would seem to be its own, so `start` refuses them there.
impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    fn step_for(&mut self, setting: &str) -> &mut StepConfig {
        let common = &mut self.0.common;
        if common.follows_batcher {
            let step = common.config.last_step().name.clone();
            let for_batcher = match setting {
                "rate_limit" => String::new(),
                "timeout" => {
                    ", or call `.timeout(..)` or `.handler_timeout(..)` on the `Batcher`".into()
                }
                _ => format!(", or call it on the `Batcher`: `.batcher(batcher.{setting}(..))`"),
            };
            let problem = format!(
                "follows a batcher, but would set the step `{step}`; move it before the batcher{for_batcher}"
            );
            common.misplaced.get_or_insert(SettingError::new(setting, problem));
        }
        common.config.last_step()
    }

    /// How many messages the step handles at once. Twice the number of cores by default.
    pub fn concurrency(mut self, concurrency: usize) -> Self {
        let step = self.step_for("concurrency");
        (step.concurrency, step.regulation.adaptive) = (concurrency, None);
        self
    }

    /// In place of a fixed [`concurrency`](Self::concurrency), finds one from `min` to `max`.
    ///
    /// It starts at `min`, and grows while all of it is in use and the handler gets no slower. It
    /// falls when the handler does, or when more than about one call in ten fails transiently. The
    /// default budget follows it. Give the step a [`timeout`](Self::timeout) too, since only calls
    /// that end can change it.
    pub fn adaptive_concurrency(mut self, min: usize, max: usize) -> Self {
        self.step_for("adaptive_concurrency").regulation.adaptive = Some((min, max));
        self
    }

    /// Holds the step's messages after a run of transient failures, until a probe succeeds. Off by
    /// default.
    pub fn circuit_breaker(mut self, breaker: CircuitBreaker) -> Self {
        self.step_for("circuit_breaker").regulation.circuit_breaker = Some(breaker);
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
        self.step_for("timeout").timeout = Some(timeout);
        self
    }

    /// Repeats the step, and no other, after a transient failure. Off by default.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.step_for("retry").retry = retry;
        self
    }

    /// Says in one place which of the step's failures are worth another try, and when.
    ///
    /// It sees errors, panics and timeouts, but no failure that was made with
    /// [`Failure::permanent`] or [`Failure::retry_after`].
    ///
    /// ```
    /// use stage_broadway::{FailureClass, Message, Pipeline, Retry};
    /// use std::io;
    ///
    /// let builder = Pipeline::builder("files")
    ///     .process_blocking(|message: &mut Message<String>| Ok(std::fs::read(&message.data)?))
    ///     .retry(Retry::attempts(5))
    ///     .classify(|failure| match failure.downcast_ref().map(io::Error::kind) {
    ///         Some(io::ErrorKind::NotFound) => FailureClass::Permanent,
    ///         _ => FailureClass::Transient,
    ///     });
    /// ```
    pub fn classify(
        mut self,
        classify: impl Fn(&Failure) -> FailureClass + Send + Sync + 'static,
    ) -> Self {
        self.step_for("classify");
        let classifiers = &mut self.0.common.classifiers;
        classifiers.pop();
        classifiers.push(Classifier::new(classify));
        self
    }

    /// Limits how fast the step starts messages, from all sources together and retries included.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.step_for("rate_limit").rate_limit = Some(limit);
        self
    }
}

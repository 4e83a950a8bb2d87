use crate::{
    Batch, BatchHandler, CircuitBreaker, Failure, FailureClass, Retry, SendFn, SendStateFn, Sink,
    SinkShape,
    config::BatcherConfig,
    engine::{Async, BatchKeys, BatcherPlan, Blocking, BoxedHandler, Stateful},
    handler::{BatchFn, SinkHandler},
    retry::Classifier,
};
use stage_core::contain::Contained;
use std::{
    fmt,
    hash::{BuildHasher, Hash},
    sync::Arc,
    time::Duration,
};

/// Collects the last step's outputs into batches, and hands each to a handler.
///
/// A message is settled when its batch has been handled.
///
/// ```
/// use stage_broadway::{Batch, Batcher};
/// use std::time::Duration;
///
/// struct Row { table: String, json: String }
///
/// let batcher = Batcher::new("rows", async |batch: &mut Batch<Row>| {
///     println!("{} rows for {}", batch.len(), batch[0].table);
///     Ok(())
/// })
/// .key(|row| row.table.clone())
/// .size(500)
/// .weight(1 << 20, |row| row.json.len() as u64)
/// .timeout(Duration::from_millis(200));
/// ```
#[must_use = "a batcher does nothing until it is added to a pipeline"]
pub struct Batcher<U> {
    pub(crate) config: BatcherConfig,
    pub(crate) plan: BatcherPlan<U>,
}

impl<U: Send + 'static> Batcher<U> {
    /// A batcher whose handler is an async closure or an `async fn`.
    ///
    /// Each call uses a clone of the closure, so it cannot change what it captures. See
    /// [`with_state`](Self::with_state).
    pub fn new<F>(name: impl Into<String>, handler: F) -> Self
    where
        F: AsyncFn(&mut Batch<U>) -> Result<(), Failure>
            + for<'a> SendFn<'a, Batch<U>, Result<(), Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        Self::with_handler(name, BatchFn(handler))
    }

    /// A batcher whose handler is a type.
    pub fn with_handler(name: impl Into<String>, handler: impl BatchHandler<U>) -> Self {
        Self::erased(name.into(), Box::new(Async(handler)))
    }

    /// A batcher that writes to a sink, such as a broker's publisher.
    ///
    /// Its `size`, `weight`, `concurrency` and `handler_timeout` are those of the sink's shape. It
    /// writes at once when the sink is idle, so batches grow with the load.
    pub fn sink(name: impl Into<String>, sink: impl Sink<U>) -> Self
    where
        U: Sync,
    {
        let (SinkShape { size, bytes, concurrency, timeout, .. }, sink) =
            (sink.shape(), Arc::new(sink));
        let mut batcher = Self::with_handler(name, SinkHandler(sink.clone()))
            .size(size)
            .weight(bytes as u64, move |item| sink.size_of(item) as u64)
            .concurrency(concurrency)
            .timeout(Duration::ZERO)
            .handler_timeout(timeout);
        batcher.config.is_sink = true;
        batcher
    }

    /// A batcher whose handler blocks or computes, and so runs on tokio's blocking threads.
    ///
    /// A thread cannot be cancelled: past `handler_timeout`, the batch fails once it returns.
    pub fn blocking(
        name: impl Into<String>,
        handler: impl Fn(&mut Batch<U>) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        Self::erased(name.into(), Box::new(Blocking::new(handler)))
    }

    /// A batcher whose handler has a state, such as a connection. There is one for each batch that
    /// runs at once, kept as [`process_with_state`](crate::PipelineBuilder::process_with_state) does.
    pub fn with_state<S, M, F>(
        name: impl Into<String>,
        factory: impl FnOnce() -> M + Clone + Send + Sync + 'static,
        handler: F,
    ) -> Self
    where
        S: Send + 'static,
        M: Future<Output = Result<S, Failure>> + Send + 'static,
        F: AsyncFn(&mut S, &mut Batch<U>) -> Result<(), Failure>
            + for<'a> SendStateFn<'a, S, Batch<U>, Result<(), Failure>>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        Self::erased(name.into(), Box::new(Stateful::new(factory, Async(handler))))
    }

    /// Like [`with_state`](Self::with_state), for a handler that is [`blocking`](Self::blocking).
    pub fn blocking_with_state<S, M>(
        name: impl Into<String>,
        factory: impl FnOnce() -> M + Clone + Send + Sync + 'static,
        handler: impl Fn(&mut S, &mut Batch<U>) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self
    where
        S: Send + 'static,
        M: Future<Output = Result<S, Failure>> + Send + 'static,
    {
        Self::erased(name.into(), Box::new(Stateful::new(factory, Blocking::new(handler))))
    }

    /// A batcher that calls a tower service with a clone of each batch's items, as
    /// [`process_service`](crate::PipelineBuilder::process_service) does. Needs the feature `tower`.
    #[cfg(feature = "tower")]
    #[cfg_attr(docsrs, doc(cfg(feature = "tower")))]
    pub fn service<S>(name: impl Into<String>, service: S) -> Self
    where
        U: Clone, // the service takes its request, and a retry needs the items again
        S: tower_service::Service<Vec<U>, Error: Into<Failure>, Future: Send> + Send + 'static,
    {
        Self::erased(name.into(), Box::new(crate::engine::SharedService::new(service)))
    }

    fn erased(name: String, handler: Box<dyn BoxedHandler<U>>) -> Self {
        let plan = BatcherPlan {
            handler,
            when: None,
            order_key: None,
            classifier: Classifier::default(),
            rules: Default::default(),
        };
        Self { config: BatcherConfig::new(name), plan }
    }

    /// Takes only these outputs. Each goes to the first batcher that takes it.
    pub fn when(mut self, accepts: impl Fn(&U) -> bool + Send + Sync + 'static) -> Self {
        self.plan.when = Some(Contained::new(Box::new(accepts)));
        self
    }

    /// Keeps a separate batch open for each key.
    pub fn key<K>(mut self, key: impl Fn(&U) -> K + Send + 'static) -> Self
    where
        K: Hash + Eq + Send + Sync + 'static,
    {
        self.plan.rules.keys = Some(Contained::new(Box::new(BatchKeys::new(key))));
        self.config.keyed = true;
        self
    }

    /// The most items in a batch. 100 by default.
    pub fn size(mut self, size: usize) -> Self {
        self.config.size = size;
        self
    }

    /// The most that a batch may weigh. It is closed before the item that would exceed that, and
    /// an item that does so alone fails permanently, unless the batcher is a [`sink`](Self::sink).
    pub fn weight(mut self, limit: u64, weigh: impl Fn(&U) -> u64 + Send + 'static) -> Self {
        self.config.weight = Some(limit);
        self.plan.rules.weigh = Some(Contained::new(Box::new(weigh)));
        self
    }

    /// Also closes a batch when `rule` says so. It sees the items each time one has been added.
    pub fn close_when(mut self, rule: impl Fn(&[U]) -> bool + Send + 'static) -> Self {
        self.plan.rules.closes = Some(Contained::new(Box::new(rule)));
        self
    }

    /// How long a batch stays open after its first item. 1 s by default.
    ///
    /// If no handler is free by then, the batch goes on filling until one is.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.config.timeout = timeout;
        self
    }

    /// How many batches are handled at once. 1 by default.
    ///
    /// Batches that share an order key still run one after the other. If that leaves handlers
    /// idle, the batcher fills a separate batch for each handler, dividing the keys among them.
    pub fn concurrency(mut self, concurrency: usize) -> Self {
        (self.config.concurrency, self.config.regulation.adaptive) = (concurrency, None);
        self
    }

    /// Does [`adaptive_concurrency`](crate::PipelineBuilder::adaptive_concurrency) for batches.
    pub fn adaptive_concurrency(mut self, min: usize, max: usize) -> Self {
        self.config.regulation.adaptive = Some((min, max));
        self
    }

    /// Holds the batches after a run of them has failed transiently as a whole, until a probe
    /// succeeds. Off by default.
    pub fn circuit_breaker(mut self, breaker: CircuitBreaker) -> Self {
        self.config.regulation.circuit_breaker = Some(breaker);
        self
    }

    /// Gives the items an order key for this batcher, in place of their messages' own.
    ///
    /// Batches that share one run one after the other, and its items keep the order in which they
    /// have reached the batcher.
    pub fn ordered_by<K: Hash>(mut self, key: impl Fn(&U) -> K + Send + 'static) -> Self {
        let hasher = foldhash::quality::RandomState::default();
        self.plan.order_key =
            Some(Contained::new(Box::new(move |item| hasher.hash_one(key(item)))));
        self
    }

    /// With a [`key`](Self::key), how many open batches the default budget makes room for. 16 by
    /// default. More may be open; they are then closed early, with
    /// [`Trigger::Budget`](crate::Trigger::Budget).
    pub fn open_batches(mut self, count: usize) -> Self {
        self.config.open_batches = count;
        self
    }

    /// Cancels a handler that runs for longer than this, and fails its batch. None by default.
    pub fn handler_timeout(mut self, timeout: Duration) -> Self {
        self.config.handler_timeout = Some(timeout);
        self
    }

    /// Tries the items that failed transiently again, as a batch of their own. Off by default.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.config.retry = retry;
        self
    }

    /// Whether a batch that fails as a whole is searched. True by default.
    ///
    /// The handler is then called on parts of it, in order, until only the culprits have failed.
    /// That happens only where it must be safe to repeat anyway: with a [`retry`](Self::retry), or a
    /// source that redelivers. Without the search, every item counts as a culprit.
    pub fn search(mut self, searches: bool) -> Self {
        self.config.searches = searches;
        self
    }

    /// Does [`classify`](crate::PipelineBuilder::classify) for this batcher's failures.
    pub fn classify(
        mut self,
        classify: impl Fn(&Failure) -> FailureClass + Send + Sync + 'static,
    ) -> Self {
        self.plan.classifier = Classifier::new(classify);
        self
    }
}

impl<U> fmt::Debug for Batcher<U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Batcher").field(&self.config).finish()
    }
}

use super::{
    Job, WorkQueue,
    backlog::{Backlog, Busy},
    entrance::Entry,
    registry::{Registration, register},
};
use stage_core::{
    Failure, RateLimit, RateLimiter, SettingError, WorkerPool,
    contain::{Contained, discard_each},
    isolate,
};
use std::{sync::Arc, time::Duration};
use tokio::runtime::Handle;

/// The settings of a [`WorkQueue`] that has not started.
#[derive(Clone, Debug)]
#[must_use = "the queue does nothing until it is started"]
pub struct WorkQueueBuilder {
    name: Option<String>,
    workers: usize,
    capacity: usize,
    timeout: Option<Duration>,
    interval: Option<Duration>,
    rate_limit: Option<RateLimit>,
}

impl Default for WorkQueueBuilder {
    fn default() -> Self {
        let timeout = Some(Duration::from_secs(5));
        Self {
            name: None,
            workers: 10,
            capacity: 10_000,
            timeout,
            interval: None,
            rate_limit: None,
        }
    }
}

impl WorkQueue {
    /// Begins building a queue.
    pub fn builder() -> WorkQueueBuilder {
        WorkQueueBuilder::default()
    }
}

impl WorkQueueBuilder {
    /// Lets [`WorkQueue::lookup`] find the queue. A named queue runs until it is stopped.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// How many jobs run at once. 10 by default.
    pub fn workers(mut self, workers: usize) -> Self {
        self.workers = workers;
        self
    }

    /// How many jobs may wait. 10,000 by default.
    ///
    /// Callers that wait for room are let in together, once up to 1 % of it is free.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.capacity = capacity;
        self
    }

    /// Lets any number of jobs wait, which lifts the bound on memory.
    pub fn unbounded(self) -> Self {
        self.capacity(usize::MAX)
    }

    /// Cancels a job that runs for longer than this, or never with `None`. 5 s by default.
    ///
    /// A blocking job cannot be cancelled. Its handle gets the timeout, and it keeps its worker.
    pub fn timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.timeout = timeout.into();
        self
    }

    /// Starts at most `workers` jobs in any span of this length. None by default.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = Some(interval);
        self
    }

    /// Limits how fast jobs start, besides any `interval`.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.rate_limit = Some(limit);
        self
    }

    /// Starts a queue of futures and blocking closures. Must be called on a tokio runtime.
    pub fn start(self) -> Result<WorkQueue, SettingError> {
        let timeout = self.timeout;
        self.launch(move |entry: Entry<Job, ()>, busy| entry.item.run_holding(timeout, busy))
    }

    /// Starts a queue of items, for each of which a clone of `worker` is called.
    ///
    /// Its output goes to the item's handle as it is: the queue does not look into a `Result`.
    pub fn start_with<T, R, Fut>(
        self,
        worker: impl FnOnce(T) -> Fut + Clone + Send + Sync + 'static,
    ) -> Result<WorkQueue<T, R>, SettingError>
    where
        T: Send + 'static,
        R: Send + 'static,
        Fut: Future<Output = R> + Send + 'static,
    {
        self.start_recursive(move |item, _| worker(item))
    }

    /// Like [`start_with`](Self::start_with), and `worker` also gets the queue, to add more items
    /// with [`force_push`](WorkQueue::force_push).
    pub fn start_recursive<T, R, Fut>(
        self,
        worker: impl FnOnce(T, WorkQueue<T, R>) -> Fut + Clone + Send + Sync + 'static,
    ) -> Result<WorkQueue<T, R>, SettingError>
    where
        T: Send + 'static,
        R: Send + 'static,
        Fut: Future<Output = R> + Send + 'static,
    {
        let timeout = self.timeout;
        self.launch(move |Entry { item, reply }, busy: Busy<T, R>| {
            let queue = WorkQueue::for_a_job(busy.0.clone());
            async move {
                let work = async move { Ok(Contained::new(worker(item, queue).await)) };
                let result = isolate(timeout, work).await;
                let failure = result.as_ref().err().cloned();
                drop(busy);
                reply.map(|reply| reply.send(result));
                failure.map_or(Ok(()), Err)
            }
        })
    }

    fn launch<T: Send + 'static, R: Send + 'static, Fut>(
        self,
        run: impl FnOnce(Entry<T, R>, Busy<T, R>) -> Fut + Clone + Send + Sync + 'static,
    ) -> Result<WorkQueue<T, R>, SettingError>
    where
        Fut: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let pool = WorkerPool::new(self.workers, move |(entry, busy)| run(entry, busy));
        pool.check()?;
        SettingError::check_count("capacity", self.capacity, usize::MAX)?;
        for (setting, duration) in [("timeout", self.timeout), ("interval", self.interval)] {
            duration.map_or(Ok(()), |duration| SettingError::check_duration(setting, duration))?;
        }
        let limiters = [RateLimiter::default(), RateLimiter::default()];
        limiters[0].set(self.interval.map(|interval| RateLimit::new(self.workers, interval)))?;
        limiters[1].set(self.rate_limit)?;
        let no_runtime = |_| SettingError::new("start", "must be called on a tokio runtime");
        let runtime = Handle::try_current().map_err(no_runtime)?;

        let backlog = Arc::new(Backlog::new(self.workers, self.capacity, limiters));
        let queue = WorkQueue::new(backlog.clone());
        let name = self.name.map(|name| register(&name, queue.clone())).transpose()?;
        let (jobs, ending) = (pool.run(backlog.clone().feed()), Ending { backlog, name });
        runtime.spawn(async move {
            let cancelled = ending.backlog.wait_until(|state| state.cancelled);
            futures::future::select(Box::pin(jobs), Box::pin(cancelled)).await;
            ending.backlog.wait_idle().await;
            drop(ending);
        });
        Ok(queue)
    }
}

/// Ends the queue with its task, also when that is dropped with its runtime.
struct Ending<T, R> {
    backlog: Arc<Backlog<T, R>>,
    name: Option<Registration>,
}

impl<T, R> Drop for Ending<T, R> {
    fn drop(&mut self) {
        self.name = None;
        let waiting = self.backlog.update(|state| {
            (state.closed, state.ended) = (true, true);
            std::mem::take(&mut state.waiting)
        });
        discard_each(waiting);
    }
}

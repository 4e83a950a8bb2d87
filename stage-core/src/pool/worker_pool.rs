use super::{
    load::Load,
    policy::Policy,
    workers::{PoolReport, Workers},
};
use crate::{Consumer, Events, Failure, Restart, SettingError, StageContext, contain::Contained};
use futures::{Stream, StreamExt, stream};
use std::{fmt, future::poll_fn, sync::Arc, time::Duration};
use tokio::{sync::mpsc, task::JoinSet};

const MAX_WORKERS: usize = 1_000_000;

/// Runs one async job per event, a limited number at once.
///
/// A job that fails, panics or times out is logged and counted, and affects no other. Use the pool
/// as a [`Consumer`], which ends when its last job has, or [`run`](Self::run) it on a stream.
///
/// As a consumer it counts running jobs against its demand. So it holds no more events of a
/// subscription than it has workers, or than `max_demand` if that is more.
///
/// ```
/// use stage_core::{Buffer, Demand, WorkerPool};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let urls = stage_core::producer(Buffer::new()).start().await?;
/// let pool = WorkerPool::new(4, |url: String| async move {
///     println!("fetching {url}");
///     Ok(())
/// });
/// let pool = stage_core::consumer(pool).subscribe_to(&urls, Demand::up_to(4)).start().await?;
///
/// urls.push("/index.html".to_owned()).await?;
/// urls.stop();
/// assert_eq!(pool.join().await?.report().succeeded, 1);
/// # Ok(())
/// # }
/// ```
#[must_use = "a pool does nothing until it is started as a consumer, or run"]
pub struct WorkerPool<T, F> {
    job: Arc<Contained<F>>,
    workers: usize,
    policy: Policy<T>,
    /// As a consumer: the way to the workers, and their task.
    feed: Option<Feed<T>>,
    shared: JoinSet<Result<PoolReport, Failure>>,
    report: PoolReport,
}

struct Feed<T> {
    /// Bounded by `load`: an event is sent only when a worker is free for it.
    events: mpsc::UnboundedSender<Contained<T>>,
    load: Arc<Load>,
}

impl<T, F, Fut> WorkerPool<T, F>
where
    T: Send + 'static,
    F: FnOnce(T) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output = Result<(), Failure>> + Send + 'static,
{
    /// A pool that runs at most `workers` calls of `job` at once.
    ///
    /// Each call uses a clone of `job`, so it can be an `async move` closure.
    pub fn new(workers: usize, job: F) -> Self {
        Self {
            job: Arc::new(Contained::new(job)),
            workers,
            policy: Policy { timeout: None, restart: None },
            feed: None,
            shared: JoinSet::new(),
            report: PoolReport::default(),
        }
    }

    /// Cancels a job that runs for longer than this. None by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.policy.timeout = Some(timeout);
        self
    }

    /// Runs a job again, on a clone of its event, after a failure that is not permanent. The limit
    /// counts per job, and the job keeps its worker while it waits.
    pub fn restart(mut self, restart: Restart) -> Self
    where
        T: Clone,
    {
        self.policy.restart = Some((restart, T::clone));
        self
    }

    /// How the jobs ended. It is filled in when the pool's stage has drained.
    pub fn report(&self) -> &PoolReport {
        &self.report
    }

    /// Checks the settings, as starting the pool does.
    pub fn check(&self) -> Result<(), SettingError> {
        SettingError::check_count("workers", self.workers, MAX_WORKERS)?;
        self.policy
            .timeout
            .map_or(Ok(()), |limit| SettingError::check_duration("timeout", limit))?;
        self.policy.restart.map_or(Ok(()), |(restart, _)| restart.check())
    }

    /// Runs a job for each item of `items`, which is polled only while a worker is free. Other
    /// workers wait for that poll, so put slow work in the job, not in the stream.
    ///
    /// Fails on a bad setting, or if the stream panics. Cancelling it cancels the running jobs.
    pub fn run<S>(
        &self,
        items: S,
    ) -> impl Future<Output = Result<PoolReport, Failure>> + use<S, T, F, Fut>
    where
        S: Stream<Item = T> + Send + 'static,
    {
        self.run_with(items, None)
    }

    fn run_with<S>(
        &self,
        items: S,
        load: Option<Arc<Load>>,
    ) -> impl Future<Output = Result<PoolReport, Failure>> + use<S, T, F, Fut>
    where
        S: Stream<Item = T> + Send + 'static,
    {
        let (checked, workers, job) = (self.check(), self.workers, self.job.clone());
        let Policy { timeout, restart } = self.policy;
        let items = Contained::new(items);
        async move {
            checked?;
            let items = Contained::new(items.into_inner().boxed());
            let job = move |event| F::clone(&job)(event);
            Workers::run(items, workers, Arc::new(job), Policy { timeout, restart }, load).await
        }
    }
}

impl<T, F, Fut> Consumer for WorkerPool<T, F>
where
    T: Send + 'static,
    F: FnOnce(T) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output = Result<(), Failure>> + Send + 'static,
{
    type Event = T;

    async fn init(&mut self, _: &StageContext) -> Result<(), Failure> {
        self.check()?;
        let (events, mut receiver) = mpsc::unbounded_channel();
        let load = Arc::new(Load::new(self.workers));
        self.feed = Some(Feed { events, load: load.clone() });
        let items = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Contained::into_inner);
        self.shared.spawn(self.run_with(items, Some(load)));
        Ok(())
    }

    async fn handle_events(&mut self, mut events: Events<'_, T>) -> Result<(), Failure> {
        const NOT_RUNNING: &str = "the pool is not running";
        let feed = self.feed.as_ref().ok_or(NOT_RUNNING)?;
        while let wanted @ 1.. = events.len() {
            let count = poll_fn(|cx| feed.load.poll_start(cx, wanted)).await;
            for event in events.by_ref().take(count) {
                feed.events.send(Contained::new(event)).map_err(|_| NOT_RUNNING)?;
            }
        }
        feed.load.narrow(events.subscription());
        Ok(())
    }

    async fn prepare_for_draining(&mut self) -> Result<(), Failure> {
        self.feed = None;
        if let Some(report) = self.shared.join_next().await {
            self.report = report??;
        }
        Ok(())
    }
}

impl<T, F> fmt::Debug for WorkerPool<T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerPool").field("workers", &self.workers).finish_non_exhaustive()
    }
}

use super::{Info, Job, JobHandle, LookupError, backlog::Backlog, entrance::Entry, registry};
use crate::{PushError, queue::block_on};
use stage_core::{RateLimit, SettingError};
use std::{fmt, sync::Arc, time::Duration};

/// A first-in, first-out queue with a pool of workers. Cheap to clone.
///
/// It holds futures and blocking closures, which are *enqueued*, or items of one type for a worker
/// function, which are *pushed*. Either gives a [`JobHandle`], which may be ignored. A panic or a
/// timeout fails one job, and is logged. A queue with no name drains and ends when its last
/// handle is dropped.
///
/// ```
/// use stage_producers::WorkQueue;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let jobs = WorkQueue::builder().workers(4).start()?;
/// let answer = jobs.enqueue(async { 6 * 7 }).await?;
/// assert_eq!(answer.await?, 42);
///
/// let words = WorkQueue::builder().start_with(|word: String| async move { word.len() })?;
/// assert_eq!(words.push("four".into()).await?.await?, 4);
/// words.shutdown().await;
/// # Ok(())
/// # }
/// ```
///
/// A job must not wait for room in its own queue: if every worker did, none would make any. It
/// uses [`force_push`](Self::force_push) or [`force_enqueue`](Self::force_enqueue) instead.
pub struct WorkQueue<T = Job, R = ()> {
    backlog: Arc<Backlog<T, R>>,
    /// Absent from the handles that jobs are given, which must not keep the queue running.
    attachment: Option<Arc<Attachment<T, R>>>,
}

struct Attachment<T, R>(Arc<Backlog<T, R>>);

impl<T, R> Drop for Attachment<T, R> {
    fn drop(&mut self) {
        self.0.update(|state| state.detached = true);
    }
}

fn item<T, R>(item: T) -> (Entry<T, R>, JobHandle<R>) {
    let (reply, handle) = JobHandle::new();
    (Entry { item, reply: Some(reply) }, handle)
}

fn future<F>(work: F) -> (Entry<Job, ()>, JobHandle<F::Output>)
where
    F: Future<Output: Send> + Send + 'static,
{
    let (item, handle) = Job::from_future(work);
    (Entry { item, reply: None }, handle)
}

fn closure<V: Send + 'static>(
    work: impl FnOnce() -> V + Send + 'static,
) -> (Entry<Job, ()>, JobHandle<V>) {
    let (item, handle) = Job::from_closure(work);
    (Entry { item, reply: None }, handle)
}

impl WorkQueue {
    /// Adds a future, waiting for room. Cancelling it drops the future, which was not added.
    pub async fn enqueue<F>(&self, job: F) -> Result<JobHandle<F::Output>, PushError<F>>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.add(job, future).await
    }

    /// Adds a future, if there is room now.
    pub fn try_enqueue<F>(&self, job: F) -> Result<JobHandle<F::Output>, PushError<F>>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.try_add(job, future)
    }

    /// Adds a future even if the queue is full. It fails only once the queue is stopped.
    pub fn force_enqueue<F>(&self, job: F) -> Result<JobHandle<F::Output>, PushError<F>>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.force_add(job, future)
    }

    /// Like [`enqueue`](Self::enqueue), for a closure that runs on tokio's blocking threads.
    pub async fn enqueue_blocking<F, V>(&self, job: F) -> Result<JobHandle<V>, PushError<F>>
    where
        F: FnOnce() -> V + Send + 'static,
        V: Send + 'static,
    {
        self.add(job, closure).await
    }
}

impl<T, R> WorkQueue<T, R> {
    pub(super) fn new(backlog: Arc<Backlog<T, R>>) -> Self {
        Self { attachment: Some(Arc::new(Attachment(backlog.clone()))), backlog }
    }

    pub(super) fn for_a_job(backlog: Arc<Backlog<T, R>>) -> Self {
        Self { backlog, attachment: None }
    }

    /// The running queue that was given this [name](super::WorkQueueBuilder::name).
    pub fn lookup(name: &str) -> Result<Self, LookupError>
    where
        Self: 'static,
    {
        registry::lookup(name)
    }

    /// Adds an item, waiting for room. Cancelling it drops the item, which was not added.
    pub async fn push(&self, work: T) -> Result<JobHandle<R>, PushError<T>> {
        self.add(work, item).await
    }

    /// Adds an item, if there is room now.
    pub fn try_push(&self, work: T) -> Result<JobHandle<R>, PushError<T>> {
        self.try_add(work, item)
    }

    /// Like [`push`](Self::push), but gives the item back after `timeout`.
    pub async fn push_timeout(
        &self,
        work: T,
        timeout: Duration,
    ) -> Result<JobHandle<R>, PushError<T>> {
        match tokio::time::timeout(timeout, self.backlog.take_room()).await {
            Ok(()) => self.backlog.entrance.add(work, item),
            Err(_) => Err(PushError::Timeout(work)),
        }
    }

    /// Like [`push`](Self::push), but blocks the thread. Not for async code.
    pub fn blocking_push(&self, work: T) -> Result<JobHandle<R>, PushError<T>> {
        block_on(self.push(work))
    }

    /// Adds an item even if the queue is full. It fails only once the queue is stopped.
    pub fn force_push(&self, work: T) -> Result<JobHandle<R>, PushError<T>> {
        self.force_add(work, item)
    }

    async fn add<W, H>(
        &self,
        work: W,
        make: impl FnOnce(W) -> (Entry<T, R>, H),
    ) -> Result<H, PushError<W>> {
        self.backlog.take_room().await;
        self.backlog.entrance.add(work, make)
    }

    fn try_add<W, H>(&self, work: W, make: fn(W) -> (Entry<T, R>, H)) -> Result<H, PushError<W>> {
        if self.backlog.try_take_room() {
            self.backlog.entrance.add(work, make)
        } else {
            Err(PushError::Full(work))
        }
    }

    fn force_add<W, H>(&self, work: W, make: fn(W) -> (Entry<T, R>, H)) -> Result<H, PushError<W>> {
        self.backlog.force_room();
        self.backlog.entrance.add(work, make)
    }

    /// Starts no more jobs until [`resume`](Self::resume). Jobs can still be added.
    pub fn pause(&self) {
        self.backlog.update(|state| state.paused = true);
    }

    /// Undoes [`pause`](Self::pause).
    pub fn resume(&self) {
        self.backlog.update(|state| state.paused = false);
    }

    /// Changes the general rate limit at once, or lifts it with `None`.
    pub fn set_rate_limit(&self, limit: impl Into<Option<RateLimit>>) -> Result<(), SettingError> {
        self.backlog.limiters[1].set(limit)
    }

    /// Waits until no job is running or waiting. Cancelling it loses nothing.
    pub async fn wait_idle(&self) {
        self.backlog.wait_idle().await;
    }

    /// Requests a stop: further jobs are refused, and those already added run, paused or not.
    pub fn stop(&self) {
        self.backlog.update(|state| state.closed = true);
    }

    /// Waits until the queue has been stopped and its last job has ended. Cancelling it loses
    /// nothing.
    pub async fn join(&self) {
        self.backlog.wait_ended().await;
    }

    /// Requests a [stop](Self::stop), then [joins](Self::join).
    ///
    /// Inside a job use `stop`, as this would wait for that job.
    pub async fn shutdown(&self) {
        self.stop();
        self.join().await;
    }

    /// Refuses further jobs, cancels the running ones, and gives back those that were waiting.
    ///
    /// A blocking job cannot be cancelled. Its handle says that it was, and [`join`](Self::join)
    /// waits for it to return.
    pub fn stop_now(&self) -> Vec<T> {
        let waiting = self.backlog.update(|state| {
            (state.closed, state.cancelled) = (true, true);
            std::mem::take(&mut state.waiting)
        });
        waiting.into_iter().map(|entry| entry.item).collect()
    }

    /// The status, the length of the queue and the number of free workers.
    pub fn info(&self) -> Info {
        self.backlog.info()
    }

    /// What `look` gives for each waiting item, the next to run first.
    ///
    /// It runs under the queue's lock, so it must be quick and must not use the queue.
    pub fn waiting<V>(&self, mut look: impl FnMut(&T) -> V) -> Vec<V> {
        self.backlog.read(|state| state.waiting.iter().map(|entry| look(&entry.item)).collect())
    }
}

impl<T, R> Clone for WorkQueue<T, R> {
    fn clone(&self) -> Self {
        Self { backlog: self.backlog.clone(), attachment: self.attachment.clone() }
    }
}

impl<T, R> fmt::Debug for WorkQueue<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WorkQueue").field(&self.info()).finish()
    }
}

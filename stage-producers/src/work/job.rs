use pin_project::pin_project;
use stage_core::{Failure, FailureKind, contain::Contained, isolate};
use std::{
    fmt,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};
use tokio::{sync::oneshot, task::JoinError};

pub(super) type Reply<R> = oneshot::Sender<Output<R>>;

/// Nobody may be left to take a result, so it can be dropped in any task.
type Output<R> = Result<Contained<R>, Failure>;

/// Resolves to a job's output, or to its panic, timeout or cancellation.
///
/// Dropping it does not affect the job.
pub struct JobHandle<R>(oneshot::Receiver<Output<R>>);

/// A job gave no output.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum JobError {
    /// It panicked or timed out, as [`Failure::kind`] tells.
    Failed(Failure),
    /// Its queue was stopped at once, or the runtime was dropped.
    Cancelled,
}

impl fmt::Display for JobError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(failure) => write!(f, "the job {failure}"),
            Self::Cancelled => f.write_str("the job was cancelled: its queue was stopped at once"),
        }
    }
}

impl std::error::Error for JobError {}

impl<R> JobHandle<R> {
    pub(super) fn new() -> (Reply<R>, Self) {
        let (reply, result) = oneshot::channel();
        (reply, Self(result))
    }
}

impl<R> Future for JobHandle<R> {
    type Output = Result<R, JobError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let reply = Pin::new(&mut self.0).poll(cx);
        reply.map(|reply| {
            let output = reply.map_err(|_| JobError::Cancelled)?;
            output.map(Contained::into_inner).map_err(JobError::Failed)
        })
    }
}

/// A future or a blocking closure that waits in a [`WorkQueue`](crate::WorkQueue).
pub struct Job {
    task: Contained<Pin<Box<dyn AnyTask>>>,
    /// For a blocking job: takes what its thread holds until the closure has returned.
    thread: Option<oneshot::Sender<Box<dyn Send>>>,
}

trait AnyTask: Send {
    fn poll_work(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Failure>>;
    fn cancel(self: Pin<&mut Self>);
    fn answer(self: Pin<&mut Self>, failure: Option<Failure>);
}

#[pin_project]
struct Task<F, M, R> {
    #[pin]
    work: Option<F>,
    /// Makes the output of what `work` gives.
    finish: M,
    output: Option<Contained<R>>,
    reply: Option<Reply<R>>,
}

impl<F: Future + Send, M: Fn(F::Output) -> Output<R> + Send, R: Send> AnyTask for Task<F, M, R> {
    fn poll_work(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let mut this = self.project();
        if let Some(work) = this.work.as_mut().as_pin_mut() {
            *this.output = Some((this.finish)(ready!(work.poll(cx)))?);
            // A panic in its destructor is the job's own.
            this.work.set(None);
        }
        Poll::Ready(Ok(()))
    }

    fn cancel(self: Pin<&mut Self>) {
        self.project().work.set(None);
    }

    fn answer(self: Pin<&mut Self>, failure: Option<Failure>) {
        let this = self.project();
        let result = failure.map(Err).or(this.output.take().map(Ok));
        if let Some((reply, result)) = this.reply.take().zip(result) {
            let _ = reply.send(result);
        }
    }
}

impl Job {
    pub(super) fn from_future<F>(work: F) -> (Self, JobHandle<F::Output>)
    where
        F: Future<Output: Send> + Send + 'static,
    {
        Self::new(work, |output| Ok(Contained::new(output)), None)
    }

    pub(super) fn from_closure<R: Send + 'static>(
        work: impl FnOnce() -> R + Send + 'static,
    ) -> (Self, JobHandle<R>) {
        let (work, (thread, held)) = (Contained::new(work), oneshot::channel());
        let work = move || {
            let _held = held;
            Contained::new(work.into_inner()())
        };
        let failure =
            |error: JoinError| error.try_into_panic().map_or_else(Failure::from, Failure::panic);
        let work = async move { tokio::task::spawn_blocking(work).await };
        Self::new(work, move |ended| ended.map_err(failure), Some(thread))
    }

    fn new<F: Future + Send + 'static, R: Send + 'static>(
        work: F,
        finish: impl Fn(F::Output) -> Output<R> + Send + 'static,
        thread: Option<oneshot::Sender<Box<dyn Send>>>,
    ) -> (Self, JobHandle<R>) {
        let (reply, handle) = JobHandle::new();
        let task = Task { work: Some(work), finish, output: None, reply: Some(reply) };
        (Self { task: Contained::new(Box::pin(task)), thread }, handle)
    }

    /// Runs a job that [`stop_now`](crate::WorkQueue::stop_now) gave back, with no timeout. Its
    /// handle gets the result. Cancelling it cancels the job.
    pub async fn run(self) {
        let _ = self.run_holding(None, ()).await;
    }

    /// `worker` is dropped once the work is gone, also if this is cancelled. Otherwise that is
    /// before the handle hears, so that the queue's `info` is never behind.
    pub(super) async fn run_holding(
        self,
        timeout: Option<Duration>,
        worker: impl Send + 'static,
    ) -> Result<(), Failure> {
        // Declared in this order, so that a cancel drops the task first.
        let mut worker = Some(worker);
        let Self { mut task, thread } = self;
        let blocking = thread.map(|thread| thread.send(Box::new(worker.take()))).is_some();
        let result = isolate(timeout, poll_fn(|cx| task.as_mut().poll_work(cx))).await;
        let failure = result.as_ref().err();
        if blocking && failure.is_some_and(|it| it.kind() == FailureKind::Timeout) {
            // A thread cannot be cancelled, so it keeps its worker until it returns.
            task.as_mut().answer(failure.cloned());
            let _ = poll_fn(|cx| task.as_mut().poll_work(cx)).await;
        }
        // Work that is cancelled has failed already, whatever its destructors do.
        let _ = catch_unwind(AssertUnwindSafe(|| task.as_mut().cancel()));
        drop(worker);
        task.as_mut().answer(failure.cloned());
        result
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("blocking", &self.thread.is_some()).finish_non_exhaustive()
    }
}

impl<R> fmt::Debug for JobHandle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobHandle").finish_non_exhaustive()
    }
}

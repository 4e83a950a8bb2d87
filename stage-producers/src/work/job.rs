use pin_project::pin_project;
use stage_core::{Failure, FailureKind, isolate};
use std::{
    fmt,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};
use tokio::sync::oneshot;

pub(super) type Reply<R> = oneshot::Sender<Result<R, Failure>>;

/// Resolves to a job's output, or to its panic, timeout or cancellation.
///
/// Dropping it does not affect the job.
pub struct JobHandle<R>(oneshot::Receiver<Result<R, Failure>>);

/// A job gave no output.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum JobError {
    /// It panicked or timed out, as [`Failure::kind`] tells.
    Failed(Failure),
    /// Its queue was stopped at once.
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
        reply.map(|reply| reply.map_err(|_| JobError::Cancelled)?.map_err(JobError::Failed))
    }
}

/// A future or a blocking closure that waits in a [`WorkQueue`](crate::WorkQueue).
pub struct Job {
    task: Pin<Box<dyn AnyTask>>,
    blocking: bool,
}

trait AnyTask: Send {
    fn poll_work(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Failure>>;
    fn cancel(self: Pin<&mut Self>);
    fn answer(self: Pin<&mut Self>, failure: Option<Failure>);
}

#[pin_project]
struct Task<F, R> {
    #[pin]
    work: Option<F>,
    output: Option<R>,
    reply: Option<Reply<R>>,
}

impl<F: Future<Output = Result<R, Failure>> + Send, R: Send> AnyTask for Task<F, R> {
    fn poll_work(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let this = self.project();
        let Some(work) = this.work.as_pin_mut() else { return Poll::Ready(Ok(())) };
        work.poll(cx).map_ok(|output| *this.output = Some(output))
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
    pub(super) fn new<R: Send + 'static>(
        work: impl Future<Output = Result<R, Failure>> + Send + 'static,
        blocking: bool,
    ) -> (Self, JobHandle<R>) {
        let (reply, handle) = JobHandle::new();
        let task = Box::pin(Task { work: Some(work), output: None, reply: Some(reply) });
        (Self { task, blocking }, handle)
    }

    /// Runs a job that [`stop_now`](crate::WorkQueue::stop_now) gave back, with no timeout. Its
    /// handle gets the result. Cancelling it cancels the job.
    pub async fn run(self) {
        let _ = self.run_holding(None, ()).await;
    }

    /// `worker` is dropped before the handle hears, so that the queue's `info` is never behind.
    pub(super) async fn run_holding(
        mut self,
        timeout: Option<Duration>,
        worker: impl Sized,
    ) -> Result<(), Failure> {
        let task = &mut self.task;
        let result = isolate(timeout, poll_fn(|cx| task.as_mut().poll_work(cx))).await;
        let failure = result.as_ref().err();
        if self.blocking && failure.is_some_and(|it| it.kind() == FailureKind::Timeout) {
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
        f.debug_struct("Job").field("blocking", &self.blocking).finish_non_exhaustive()
    }
}

impl<R> fmt::Debug for JobHandle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobHandle").finish_non_exhaustive()
    }
}

use super::{
    failure::{FailureHandler, give_up},
    pace::Pace,
    shared::{Shared, discard, unlock_and_wake},
    state::{Job, Tag, Verdict},
};
use crate::{Failure, Message, Outcome, Processor, batcher::Filter};
use futures::future::BoxFuture;
use stage_core::{
    __private::{after, catch_sync},
    isolate,
};
use std::{
    future::poll_fn,
    mem,
    pin::pin,
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};
use tokio::time::Instant;
use tracing::Span;

/// A way to run the user's processor on a message.
pub(crate) trait Step<T>: Send + Sync + 'static {
    type Output: Send + 'static;

    /// `slot` is full before and after. A step that lends the message to a thread empties it
    /// meanwhile.
    fn run(
        &self,
        slot: &mut Option<Message<T>>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send;
}

/// A handler that runs on the async threads.
pub(crate) struct Async<P>(pub(crate) P);

impl<T: Send + 'static, P: Processor<T>> Step<T> for Async<P> {
    type Output = P::Output;

    #[inline]
    fn run(
        &self,
        slot: &mut Option<Message<T>>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<P::Output, Failure>> + Send {
        isolate(timeout, async move {
            self.0.process(slot.as_mut().ok_or("the message is gone")?).await
        })
    }
}

/// Makes workers, each compiled for the user's own processor.
pub(crate) trait Staff<T, U>: Send + Sync {
    fn worker(self: Arc<Self>, site: Arc<Site<T, U>>, id: usize) -> BoxFuture<'static, ()>;
}

impl<T: Send + 'static, S: Step<T>> Staff<T, S::Output> for S {
    fn worker(self: Arc<Self>, site: Arc<Site<T, S::Output>>, id: usize) -> BoxFuture<'static, ()> {
        Box::pin(async move { Worker::new(&site, id).run(&*self).await })
    }
}

/// What all the workers of a pipeline use.
pub(crate) struct Site<T, U> {
    pub(super) shared: Arc<Shared<T, U>>,
    /// By batcher.
    pub(super) routes: Vec<Option<Filter<U>>>,
    pub(super) on_failure: Arc<Option<FailureHandler<T>>>,
}

/// Takes messages from the shared queue, one at a time, and runs the processor on them.
struct Worker<'a, T, U> {
    site: &'a Site<T, U>,
    shared: &'a Shared<T, U>,
    id: usize,
    pace: Pace,
    message: Option<Message<T>>,
    tag: Option<Tag>,
    /// The last handler waited. The next likely will too, so no wake-up is worth putting off.
    waits: bool,
    /// It is doing chores, and does not count as on its way to a message.
    away: bool,
}

enum Turn {
    Process,
    /// Process, but first let the workers that it has woken get to another thread.
    ShareAndProcess,
    Again,
    Yield,
    Parked,
}

impl<'a, T: Send + 'static, U: Send + 'static> Worker<'a, T, U> {
    fn new(site: &'a Site<T, U>, id: usize) -> Self {
        let (shared, pace) = (&*site.shared, Pace::new());
        Self { site, shared, id, pace, message: None, tag: None, waits: true, away: false }
    }

    async fn run(mut self, step: &impl Step<T, Output = U>) {
        let control = &self.shared.control;
        let mut verdict = None;
        loop {
            match poll_fn(|cx| Poll::Ready(self.take_turn(cx.waker(), verdict.take()))).await {
                Turn::Process => {}
                Turn::ShareAndProcess => requeue_task().await,
                Turn::Again => continue,
                Turn::Yield => {
                    tokio::task::yield_now().await;
                    self.pace.rested();
                    continue;
                }
                Turn::Parked => {
                    self.wait_for_call().await;
                    continue;
                }
            }
            let Some(receipt) = self.message.as_mut().map(Message::receipt) else { continue };
            receipt.attempts += 1;
            let span =
                tracing::info_span!(parent: &control.span, "message", attempt = receipt.attempts);
            let (result, doomed) = match receipt.take_doom() {
                Some(failure) => (Err(failure), true),
                None => (self.process(step, &span).await, false),
            };
            verdict = Some(match result.and_then(|output| self.route(output)) {
                Ok(verdict) => verdict,
                Err(failure) => Box::pin(self.after_failure(failure, doomed, span)).await,
            });
        }
    }

    /// Hands in the last message and takes the next, under one lock.
    #[inline]
    fn take_turn(&mut self, waker: &Waker, verdict: Option<Verdict<U>>) -> Turn {
        let control = &self.shared.control;
        let mut state = self.shared.state.lock();
        if let (Some(verdict), Some(tag)) = (verdict, self.tag.take()) {
            state.crew.busy -= 1;
            if let Some(message) = self.message.take() {
                state.conclude(Job { message, tag }, verdict);
            }
        } else if mem::take(&mut self.away) {
            state.crew.active += 1;
        }
        if self.pace.tired {
            if state.crew.soloist == Some(self.id) {
                // Its results keep for the moment that it is away.
                return Turn::Yield;
            }
            state.call_workers();
            unlock_and_wake(state);
            return Turn::Yield;
        }
        if let Some(Job { message, tag }) = state.start_next(self.id, &control.limiter) {
            (self.message, self.tag) = (Some(message), Some(tag));
            if state.crew.soloist.is_some() {
                return Turn::Process;
            }
            let woke = self.pace.earned_solo() && state.begin_solo(self.id) || state.call_workers();
            if woke || self.waits {
                unlock_and_wake(state);
            }
            return if woke && control.parallel { Turn::ShareAndProcess } else { Turn::Process };
        }
        if state.crew.soloist == Some(self.id) && !state.wakers.is_empty() {
            let wakers = mem::take(&mut state.wakers);
            state.crew.active -= 1;
            self.away = true;
            drop(state);
            control.chores.run_here(wakers);
            self.pace.did_chores();
            return Turn::Again;
        }
        state.end_solo(self.id);
        state.crew.park(self.id, waker);
        unlock_and_wake(state);
        Turn::Parked
    }

    async fn wait_for_call(&mut self) {
        // A handler may have left this task's waker somewhere, so a wake-up proves nothing.
        let mut first = true;
        poll_fn(|_| {
            let parked = mem::take(&mut first) || self.shared.state.lock().crew.is_parked(self.id);
            if parked { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
        self.pace.rested();
    }

    #[inline]
    async fn process(
        &mut self,
        step: &impl Step<T, Output = U>,
        span: &Span,
    ) -> Result<U, Failure> {
        let (shared, mut waited) = (self.shared, false);
        let (began, timer) = (self.pace.begin(), shared.control.meters.timer());
        let mut work = pin!(step.run(&mut self.message, shared.control.config.timeout));
        let result = poll_fn(|cx| {
            let _entered = span.enter();
            let polled = work.as_mut().poll(cx);
            if polled.is_pending() && !mem::replace(&mut waited, true) && !self.waits {
                shared.update(|state| state.end_solo(self.id));
            }
            polled
        })
        .await;
        shared.control.meters.processed(timer);
        self.waits = waited;
        match began {
            _ if waited => self.pace.waited(),
            Some(began) => self.pace.sampled(began),
            None => {}
        }
        result
    }

    #[inline]
    fn route(&mut self, output: U) -> Result<Verdict<U>, Failure> {
        let routes = &self.site.routes;
        if routes.is_empty() || self.message.as_mut().is_some_and(|it| it.receipt().unbatched) {
            discard(output);
            return Ok(Verdict::Finish(Outcome::Succeeded));
        }
        let accepts = |when: &Option<Filter<U>>| when.as_ref().is_none_or(|when| when(&output));
        match catch_sync(|| routes.iter().position(accepts)) {
            Ok(Some(batcher)) => Ok(Verdict::Batch(batcher, output)),
            unrouted => {
                discard(output);
                unrouted?;
                Err(Failure::permanent("no batcher accepts its output; add one without a `when`"))
            }
        }
    }

    #[cold]
    async fn after_failure(&mut self, failure: Failure, doomed: bool, span: Span) -> Verdict<U> {
        let control = &self.shared.control;
        let Some(message) = &mut self.message else {
            return Verdict::Finish(Outcome::Failed(failure));
        };
        if let Some(delay) = control.config.retry.delay(message.attempt(), &failure)
            && !doomed
        {
            return Verdict::Retry(Box::new(after(Instant::now(), delay)));
        }
        // The failure handler may wait.
        self.shared.update(|state| state.end_solo(self.id));
        let outcome = give_up(control, &self.site.on_failure, message, failure);
        Verdict::Finish(tracing::Instrument::instrument(outcome, span).await)
    }
}

impl<T, U> Drop for Worker<'_, T, U> {
    fn drop(&mut self) {
        let job = self.message.take().zip(self.tag).map(|(message, tag)| Job { message, tag });
        self.shared.abandon(job);
    }
}

/// Goes to the back of tokio's queue. The task last woken from a thread cannot be stolen from it,
/// so it would otherwise wait for this one's next handler, however many threads are idle.
async fn requeue_task() {
    let mut requeued = false;
    poll_fn(|cx| {
        if mem::replace(&mut requeued, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

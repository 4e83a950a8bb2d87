use super::{
    attempt::{advance, in_span, resume},
    discard,
    give_up::give_up,
    handlers::RunProcessor,
    pace::Pace,
    shared::{Locked, Shared, unlock_and_wake},
    site::Site,
    state::Job,
};
use crate::{Failure, Outcome};
use futures::future::BoxFuture;
use stage_core::__private::{Flag, after, catch_sync, requeue_task};
use std::{
    convert::identity,
    future::poll_fn,
    mem,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};
use tokio::time::Instant;
use tracing::{Level, Span, level_filters::LevelFilter};

/// Makes workers, each compiled for the user's own processor.
pub(crate) trait Staff<T, U>: Send + Sync {
    fn worker(self: Arc<Self>, site: Arc<Site<T, U>>, id: usize) -> BoxFuture<'static, ()>;
}

impl<T: Send + 'static, S: RunProcessor<T>> Staff<T, S::Output> for S {
    fn worker(self: Arc<Self>, site: Arc<Site<T, S::Output>>, id: usize) -> BoxFuture<'static, ()> {
        Box::pin(async move { Worker::new(&site, id).run(&*self).await })
    }
}

/// Takes messages from the shared queue, one at a time, and runs the processor on them.
struct Worker<'a, T, U> {
    site: &'a Site<T, U>,
    shared: &'a Shared<T, U>,
    id: usize,
    pace: Pace,
    job: Option<Job<T>>,
    /// That message's, while anybody listens.
    span: Option<Span>,
    /// The last handler waited. The next likely will too, so no wake-up is worth putting off.
    waits: bool,
    /// It is doing chores, and does not count as on its way to a message.
    away: bool,
}

enum Turn {
    Process,
    /// Process, but first let the workers that it has woken get to another thread.
    ShareAndProcess,
    /// Process, and go on through the ready queue.
    Sprint,
    Again,
    Yield,
    Parked,
}

impl<'a, T: Send + 'static, U: Send + 'static> Worker<'a, T, U> {
    fn new(site: &'a Site<T, U>, id: usize) -> Self {
        let (shared, pace) = (&*site.shared, Pace::new());
        Self { site, shared, id, pace, job: None, span: None, waits: true, away: false }
    }

    /// A handler that does not wait passes through no `.await` here: that is most of its cost.
    async fn run<S: RunProcessor<T, Output = U>>(mut self, step: &S) {
        let (shared, id) = (self.shared, self.id);
        let (control, timeout) = (&shared.control, shared.control.config.timeout);
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let mut turn = Turn::Again;
        loop {
            match turn {
                Turn::Process | Turn::Sprint => {}
                Turn::ShareAndProcess => requeue_task().await,
                _ => {
                    match turn {
                        Turn::Yield => self.give_way().await,
                        Turn::Parked => self.wait_for_call().await,
                        _ => {}
                    }
                    turn = self.look_for_work(&waker);
                    continue;
                }
            }
            if let Some(failure) =
                self.job.as_mut().and_then(|job| job.message.receipt().take_doom())
            {
                turn = Box::pin(self.fail(failure, true, &waker)).await;
                continue;
            }
            if Level::INFO <= LevelFilter::current() {
                self.open_span();
            }
            if matches!(turn, Turn::Sprint) && self.span.is_none() {
                turn = match self.sprint(step, &waker).await {
                    Ok(next) => next,
                    Err(failure) => Box::pin(self.fail(failure, false, &waker)).await,
                };
                continue;
            }
            let (began, timer) = (self.pace.begin(), control.meters.timer());
            let result = 'processed: {
                let (slot, span) = (&mut self.job, &self.span);
                let mut work =
                    pin!(match in_span(span, move || step.run(identity(slot), timeout)) {
                        Ok(work) => Some(work),
                        Err(panic) => break 'processed Err(panic),
                    });
                let first =
                    in_span(span, || advance(work.as_mut(), &mut Context::from_waker(&waker)));
                match first {
                    Ok(Poll::Ready(result)) => {
                        self.waits = false;
                        began.into_iter().for_each(|began| self.pace.sampled(began));
                        break 'processed result;
                    }
                    Ok(Poll::Pending) => {}
                    Err(panic) => break 'processed Err(panic),
                }
                if !mem::replace(&mut self.waits, true) {
                    shared.update(|state| state.end_solo(id));
                }
                self.pace.waited();
                resume(work, span, timeout.filter(|_| S::CANCELLABLE)).await
            };
            control.meters.processed(timer);
            turn = match result.and_then(|output| self.succeed(output, &waker)) {
                Ok(next) => next,
                Err(failure) => Box::pin(self.fail(failure, false, &waker)).await,
            };
        }
    }

    /// Processes this message and those behind it, for as long as each simply succeeds at once.
    async fn sprint<S: RunProcessor<T, Output = U>>(
        &mut self,
        step: &S,
        waker: &Waker,
    ) -> Result<Turn, Failure> {
        let (shared, id, batches) = (self.shared, self.id, !self.site.routes.is_empty());
        let (meters, timeout) = (&shared.control.meters, shared.control.config.timeout);
        let takes_all = self.site.routes.first().is_some_and(Option::is_none);
        let (result, timer) = loop {
            let (slot, timer) = (&mut self.job, meters.timer());
            let output = {
                let mut work = pin!(match catch_sync(move || step.run(identity(slot), timeout)) {
                    Ok(work) => Some(work),
                    Err(panic) => break (Err(panic), timer),
                });
                match catch_sync(|| advance(work.as_mut(), &mut Context::from_waker(waker))) {
                    Ok(Poll::Ready(Ok(output))) => output,
                    Ok(Poll::Ready(Err(failure))) | Err(failure) => break (Err(failure), timer),
                    Ok(Poll::Pending) => {
                        self.waits = true;
                        shared.update(|state| state.end_solo(id));
                        self.pace.waited();
                        break (
                            resume(work, &None, timeout.filter(|_| S::CANCELLABLE)).await,
                            timer,
                        );
                    }
                }
            };
            let Some(job) = self.job.as_mut().filter(|job| job.message.marks().simply_succeeds())
            else {
                break (Ok(output), timer);
            };
            meters.processed(timer);
            if !batches {
                discard(output);
                let goes_on = self.pace.keeps_up();
                let mut state = shared.state.lock();
                if !(goes_on && state.sprint(id, job, None)) {
                    state.end_sprint();
                    return Ok(self.conclude(state, Outcome::Succeeded, waker));
                }
                continue;
            }
            let (batcher, output) =
                if takes_all { (0, output) } else { self.site.route(output)? };
            let goes_on = self.pace.keeps_up();
            let mut state = shared.state.lock();
            if !(goes_on && state.sprint(id, job, Some(batcher))) {
                state.end_sprint();
                return Ok(self.pass_on(state, batcher, output, waker));
            }
            state.add_sprint_output(output);
        };
        meters.processed(timer);
        self.succeed(result?, waker)
    }

    #[cold]
    fn open_span(&mut self) {
        let attempt = self.job.as_ref().map(|job| job.message.attempt());
        let span = tracing::info_span!(parent: &self.shared.control.span, "message", attempt);
        self.span = Some(span).filter(|span| !span.is_none());
    }

    #[inline]
    fn succeed(&mut self, output: U, waker: &Waker) -> Result<Turn, Failure> {
        let marks = self.job.as_ref().map(|job| job.message.marks()).unwrap_or_default();
        if marks.simply_succeeds() && !self.site.routes.is_empty() {
            let (batcher, output) = self.site.route(output)?;
            self.span = None;
            return Ok(self.pass_on(self.shared.lock(), batcher, output, waker));
        }
        discard(output);
        self.span = None;
        if marks.has(Flag::GivenUp) {
            return Ok(self.count_given_up(waker));
        }
        Ok(self.conclude(self.shared.lock(), Outcome::Succeeded, waker))
    }

    /// The handler has failed or released the message itself, and its source has been told.
    #[cold]
    fn count_given_up(&mut self, waker: &Waker) -> Turn {
        let failure = self.job.as_mut().and_then(|job| job.message.receipt().take_doom());
        self.conclude(self.shared.lock(), failure.map_or(Outcome::Released, Outcome::Failed), waker)
    }

    #[cold]
    async fn fail(&mut self, failure: Failure, doomed: bool, waker: &Waker) -> Turn {
        let control = &self.shared.control;
        // A blocking handler's thread keeps the message if the runtime is shutting down.
        let Some(Job { message, .. }) = &mut self.job else { return std::future::pending().await };
        let attempt = message.attempt();
        match control.config.retry.delay(attempt, &failure).filter(|_| !doomed) {
            Some(delay) => {
                message.receipt().marks.set_retries(attempt);
                let due = after(Instant::now(), delay);
                self.span = None;
                let mut state = self.shared.lock();
                self.job.take().into_iter().for_each(|job| state.retry_at(job, due));
                self.go_on(state, waker)
            }
            None => {
                // The failure handler may wait.
                self.shared.update(|state| state.end_solo(self.id));
                let outcome = give_up(control, &self.site.on_failure, message, failure);
                let span = self.span.take().unwrap_or_else(|| control.span.clone());
                let outcome = tracing::Instrument::instrument(outcome, span).await;
                self.conclude(self.shared.lock(), outcome, waker)
            }
        }
    }

    #[inline]
    fn conclude(&mut self, mut state: Locked<'a, T, U>, outcome: Outcome, waker: &Waker) -> Turn {
        if let Some(job) = self.job.take() {
            state.conclude(job, outcome);
        }
        self.go_on(state, waker)
    }

    #[inline]
    fn pass_on(
        &mut self,
        mut state: Locked<'a, T, U>,
        batcher: usize,
        output: U,
        waker: &Waker,
    ) -> Turn {
        if let Some(job) = self.job.take() {
            state.pass_to_batcher(job, batcher, output);
        }
        self.go_on(state, waker)
    }

    /// The message is handed in. The next is taken under the same lock.
    #[inline]
    fn go_on(&mut self, mut state: Locked<'a, T, U>, waker: &Waker) -> Turn {
        state.crew.busy -= 1;
        self.next_turn(state, waker)
    }

    fn look_for_work(&mut self, waker: &Waker) -> Turn {
        let mut state = self.shared.lock();
        state.crew.active += usize::from(mem::take(&mut self.away));
        self.next_turn(state, waker)
    }

    #[inline(never)]
    fn next_turn(&mut self, mut state: Locked<'a, T, U>, waker: &Waker) -> Turn {
        let control = &self.shared.control;
        if self.pace.tired {
            if state.crew.soloist == Some(self.id) {
                // Its results keep for the moment that it is away.
                return Turn::Yield;
            }
            state.call_workers();
            unlock_and_wake(state);
            return Turn::Yield;
        }
        if state.start_next(self.id, &control.limiter, &mut self.job) {
            if state.crew.soloist.is_some() {
                let sprints = self.pace.may_sprint() && state.begin_sprint(self.id);
                return if sprints { Turn::Sprint } else { Turn::Process };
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
            let parked = mem::take(&mut first) || self.shared.lock().crew.is_parked(self.id);
            if parked { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
        self.pace.rested();
    }

    async fn give_way(&mut self) {
        tokio::task::yield_now().await;
        self.pace.rested();
    }
}

impl<T, U> Drop for Worker<'_, T, U> {
    fn drop(&mut self) {
        self.shared.abandon(self.job.take());
    }
}

use super::{
    handler::RunProcessor,
    item::Item,
    queue::{HandIn, Seat, Turn},
    run::{Done, RUN_TIME, Run, Speed, Timing},
    task::Step,
};
use crate::{
    Failure, Outcome,
    engine::{
        job::{Job, can_go_back, discard},
        settle::Held,
        tasks::Threads,
    },
};
use parking_lot::Mutex;
use stage_core::{
    host::{Receipt, after, catch_sync, requeue_task},
    isolate,
};
use std::{
    collections::VecDeque,
    convert::identity,
    future::poll_fn,
    mem,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};
use tracing::{Instrument, Span};

/// Takes runs of messages from its step's queue, and calls the handler on each.
pub(super) struct Worker<I: Item, H: RunProcessor<I::Data>> {
    seat: Seat<I, H::Output>,
    /// The message in the handler.
    current: Option<I>,
    /// On their way from a run to the step's output.
    done: Done<I::Source, H::Output>,
    report: HandIn<I>,
    /// Of the messages in the report, those that go to no later step.
    last_step_of: usize,
    /// How long its last run kept the thread.
    ran_for: Duration,
    step: Arc<Step<I, H>>,
}

/// Why a run has ended with a message that has not succeeded.
enum Exception {
    /// It has not started, and waits in the queue again.
    PutBack,
    /// It goes back unstarted, or its handler has settled it.
    Conclude(Outcome),
    /// A try has failed, in this span.
    Failed(Failure, Span),
    /// It had failed before its turn.
    FailedBefore(Failure),
}

impl<I: Item, H: RunProcessor<I::Data>> Worker<I, H> {
    pub(super) async fn run(step: Arc<Step<I, H>>, id: usize) {
        let (waker, targets) =
            (poll_fn(|cx| Poll::Ready(cx.waker().clone())).await, step.output.targets().len());
        let run = Run { unstarted: VecDeque::new(), done: Done::new(targets) };
        let (counts, keys, retry) = Default::default();
        let mut worker = Self {
            seat: Seat { id, waker, run: Arc::new(Mutex::new(run)) },
            current: None,
            done: Done::new(targets),
            report: HandIn { counts, keys, retry, speed: Speed::Unknown },
            last_step_of: 0,
            ran_for: Duration::ZERO,
            step: step.clone(),
        };
        loop {
            let now = Instant::now();
            let mut turn = step.queue.take(&worker.seat, &mut worker.done, now);
            if let Turn::Run(length) = turn
                && let Some(exception) = worker.handle_run(&step, length, now).await
            {
                Box::pin(worker.handle_exception(exception)).await;
            }
            if let Turn::Run(_) | Turn::PassOn = turn {
                turn = worker.finish();
            }
            // Whatever this task has woken runs before its next handler, which may block.
            match turn {
                Turn::Park => wait_to_be_woken().await,
                _ => step.wiring.threads.give_way(mem::take(&mut worker.ran_for)).await,
            }
        }
    }

    /// Handles messages until the run is empty, its time is up, a handler waits, or one does not
    /// succeed. A handler that does not wait passes through no `.await`.
    async fn handle_run(
        &mut self,
        step: &Step<I, H>,
        length: usize,
        began: Instant,
    ) -> Option<Exception> {
        self.current = self.seat.run.lock().unstarted.pop_front();
        let attempt = self.current.as_ref()?.message().attempt();
        if let Some(exception) = check(step, self.current.as_mut()?, attempt) {
            return Some(exception);
        }
        let (mut timing, deadline) = (Timing::new(began), began + RUN_TIME);
        let span = InSpan::enter(step.span(attempt));
        let (result, span) = 'run: loop {
            let result = 'returned: {
                let slot = &mut self.current;
                let (handler, timeout) = (&step.handler, step.config.timeout);
                let mut work =
                    pin!(match catch_sync(move || handler.run(identity(slot), timeout)) {
                        Ok(work) => Some(work),
                        Err(panic) => break 'returned Err(panic),
                    });
                let cx = &self.seat.waker;
                match catch_sync(|| advance(work.as_mut(), &mut Context::from_waker(cx))) {
                    Ok(Poll::Ready(result)) => break 'returned result,
                    Err(panic) => break 'returned Err(panic),
                    Ok(Poll::Pending) => {}
                }

                // The run ends here, and this message goes on alone.
                let so_far = timing.current(Instant::now());
                let span = Some(span.exit()).filter(|_| timing.quick() == 0);
                let span = span.unwrap_or_else(|| step.span(attempt));
                timing.mean().into_iter().for_each(|mean| step.duration.record(mean));
                self.report.speed = Speed::Fits(timing.quick() as usize);
                if length > 1 || step.queue.limiter().limit().is_some() {
                    let Self { seat, done, report, last_step_of, .. } = self;
                    pass_on(step, seat, done, report, last_step_of);
                    let left = step.count(&report.counts);
                    step.queue.hand_in(seat, report);
                    step.return_room(left, mem::take(last_step_of));
                }
                let waits_from = tokio::time::Instant::now();
                let timeout = timeout.filter(|_| H::CANCELLABLE);
                let result = resume(work, &span, timeout).await;
                step.duration.record(so_far + waits_from.elapsed());
                break 'run (result, span);
            };

            let now = Instant::now();
            let output = match result {
                Ok(output) if timing.add_if_in_time(now, deadline) => output,
                result => {
                    self.ran_for = timing.total(timing.current(now));
                    self.report.speed = record_last(step, timing, now);
                    break (result, span.exit());
                }
            };
            let exception = match self.succeed(step, output, true) {
                Err(Exception::Failed(failure, _)) => Some(Exception::Failed(failure, span.get())),
                Err(exception) => Some(exception),
                Ok(()) => match &mut self.current {
                    Some(next) => match check(step, next, attempt) {
                        None => continue,
                        exception => exception,
                    },
                    None => None,
                },
            };
            timing.mean().into_iter().for_each(|mean| step.duration.record(mean));
            self.report.speed = timing.speed();
            return exception;
        };
        match result.map(|output| span.in_scope(|| self.succeed(step, output, false))) {
            Err(failure) | Ok(Err(Exception::Failed(failure, _))) => {
                Some(Exception::Failed(failure, span))
            }
            Ok(succeeded) => succeeded.err(),
        }
    }

    /// Puts the current message among the run's finished ones. If the run `goes_on`, it takes the
    /// next under the same lock.
    #[inline(always)]
    fn succeed(
        &mut self,
        step: &Step<I, H>,
        output: H::Output,
        goes_on: bool,
    ) -> Result<(), Exception> {
        let Some(item) = &mut self.current else { return Ok(()) };
        let receipt = Receipt::of_mut(item.message_mut());
        if receipt.is_given_up() {
            discard(output);
            let outcome = receipt.take_failure().map_or(Outcome::Released, Outcome::Failed);
            return Err(Exception::Conclude(outcome));
        }
        let route = step.output.route(receipt, output);
        let route = route.map_err(|failure| Exception::Failed(failure, Span::none()))?;
        let Some(job) = self.current.take().map(I::into_job) else { return Ok(()) };
        let mut run = self.seat.run.lock();
        run.done.push(job, route);
        if goes_on {
            self.current = run.unstarted.pop_front();
        }
        Ok(())
    }

    #[cold]
    async fn handle_exception(&mut self, exception: Exception) {
        let step = self.step.clone();
        // A blocking handler's thread keeps the message if the runtime is shutting down.
        let Some(mut item) = self.current.take() else { return std::future::pending().await };
        let (failure, span) = match exception {
            Exception::PutBack => return self.seat.run.lock().unstarted.push_front(item),
            Exception::Conclude(outcome) => return self.conclude(item.into_job(), outcome),
            Exception::FailedBefore(failure) => (failure, step.span(item.message().attempt())),
            Exception::Failed(failure, span) => {
                let attempt = item.message().attempt();
                if let Some(delay) = step.config.retry.delay(attempt, &failure) {
                    Receipt::of_mut(item.message_mut()).set_attempt(attempt + 1);
                    self.report.retry = Some((item, after(tokio::time::Instant::now(), delay)));
                    self.report.counts.retried += 1;
                    return step.wiring.count_retries(1);
                }
                (failure, span)
            }
        };

        // The failure handler may take long, so the rest of the run does not wait for it.
        let mut held = Held::new(&step.wiring.settle, vec![item.into_job()]);
        let Self { seat, done, report, last_step_of, .. } = self;
        pass_on(&step, seat, done, report, last_step_of);
        let left = step.count(&report.counts);
        step.queue.hand_in(seat, report);
        step.return_room(left, mem::take(last_step_of));
        if step.wiring.threads == Threads::Several {
            requeue_task().await;
        }
        let failure = match &step.label {
            Some(name) => failure.in_step(name.clone()),
            None => failure,
        };
        let outcome = step.wiring.failure_handler.run(&mut held.jobs[0].message, failure);
        let span = if span.is_none() { step.wiring.span.clone() } else { span };
        let outcome = outcome.instrument(span).await;
        self.conclude(held.jobs.remove(0), outcome);
    }

    /// Takes a message to its settler, with those that it recalls from this step.
    fn conclude(&mut self, job: Job<I::Source>, mut outcome: Outcome) {
        let (settle, counts) = (&self.step.wiring.settle, &mut self.report.counts);
        let recalls = job.tag.key.filter(|_| settle.keep_order(&job, &mut outcome));
        let behind = recalls.map_or(Vec::new(), |key| self.step.queue.withdraw(key));
        *if outcome.failure().is_some() { &mut counts.failed } else { &mut counts.released } += 1;
        counts.released += behind.len() as u64;
        self.last_step_of += 1 + behind.len();
        self.report.keys.extend(job.tag.key);
        let behind = behind.into_iter().map(|item| (item.into_job(), Outcome::Released));
        settle.conclude([(job, outcome)].into_iter().chain(behind));
    }

    #[inline]
    fn finish(&mut self) -> Turn {
        let Self { seat, done, report, last_step_of, step, .. } = self;
        pass_on(step, seat, done, report, last_step_of);
        let left = step.count(&report.counts);
        let turn =
            step.queue.finish(seat, report, !step.wiring.threads.starves_driver(self.ran_for));
        step.return_room(left, mem::take(last_step_of));
        turn
    }
}

/// Why a message must not start as part of a run of this attempt, if so. Otherwise it has a permit.
#[inline(always)]
fn check<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    item: &mut I,
    attempt: u32,
) -> Option<Exception> {
    if step.wiring.settle.is_withdrawn(item.message(), item.tag()) {
        return Some(Exception::Conclude(Outcome::Released));
    }
    if let Some(failure) = Receipt::of_mut(item.message_mut()).take_failure() {
        return Some(Exception::FailedBefore(failure));
    }
    if item.message().attempt() != attempt {
        return Some(Exception::PutBack);
    }
    if step.queue.limiter().try_acquire(1) == 0 {
        let waits = step.queue.throttle(can_go_back(item.message()));
        return Some(if waits {
            Exception::PutBack
        } else {
            Exception::Conclude(Outcome::Released)
        });
    }
    None
}

/// Records the timings of a run that its last handler has ended, by failing or by being late.
fn record_last<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    mut timing: Timing,
    now: Instant,
) -> Speed {
    let last = timing.current(now);
    let slow = !timing.add_if_in_time(now, now - last + RUN_TIME);
    timing.mean().into_iter().chain(slow.then_some(last)).for_each(|it| step.duration.record(it));
    if slow { Speed::Fits(1) } else { timing.speed() }
}

/// Gives the finished messages of a run to the next part. Only after that are their keys unlocked.
#[inline]
fn pass_on<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    seat: &Seat<I, H::Output>,
    done: &mut Done<I::Source, H::Output>,
    report: &mut HandIn<I>,
    last_step_of: &mut usize,
) {
    done.append(&mut seat.run.lock().done);
    for jobs in done.lists() {
        report.keys.extend(jobs.iter().filter_map(|job| job.tag.key));
        report.counts.succeeded += jobs.len() as u64;
        *last_step_of += if step.is_last() { jobs.len() } else { 0 };
    }
    for (target, group) in step.output.targets().iter().zip(&mut done.routed) {
        if !group.jobs.is_empty() {
            target.accept(group);
        }
    }
    step.wiring.settle.succeed(&mut done.complete);
}

impl<I: Item, H: RunProcessor<I::Data>> Drop for Worker<I, H> {
    /// It is cancelled only at a wait, when this is all that it holds.
    fn drop(&mut self) {
        self.step.wiring.settle.abandon(self.current.take().map(I::into_job));
    }
}

async fn wait_to_be_woken() {
    let mut woken = false;
    poll_fn(|_| if mem::replace(&mut woken, true) { Poll::Ready(()) } else { Poll::Pending }).await
}

/// Polls the work, and drops it if that finished it, so that a panic in either is caught together.
#[inline(always)]
fn advance<F: Future>(mut work: Pin<&mut Option<F>>, cx: &mut Context<'_>) -> Poll<F::Output> {
    let output = ready!(work.as_mut().as_pin_mut().map_or(Poll::Pending, |work| work.poll(cx)));
    work.set(None);
    Poll::Ready(output)
}

/// Waits for a handler whose first poll was pending. Only now is a timer set.
async fn resume<U>(
    mut work: Pin<&mut Option<impl Future<Output = Result<U, Failure>>>>,
    span: &Span,
    timeout: Option<Duration>,
) -> Result<U, Failure> {
    let mut woken = false;
    let rest = poll_fn(|cx| match mem::replace(&mut woken, true) {
        true => span.in_scope(|| advance(work.as_mut(), cx)),
        false => Poll::Pending,
    });
    let result = isolate(timeout, rest).await;
    // Work that is cancelled has failed already, whatever its destructors do.
    result.inspect_err(|_| drop(span.in_scope(|| catch_sync(|| work.set(None)))))
}

/// A span that is entered for a whole run. Unlike `Span::entered`, this can be part of a future
/// that is `Send`. It must be left before any wait.
struct InSpan(Span);

impl InSpan {
    #[inline]
    fn enter(span: Span) -> Self {
        span.with_subscriber(|(id, subscriber)| subscriber.enter(id));
        Self(span)
    }

    fn get(&self) -> Span {
        self.0.clone()
    }

    #[inline]
    fn exit(mut self) -> Span {
        self.0.with_subscriber(|(id, subscriber)| subscriber.exit(id));
        mem::replace(&mut self.0, Span::none())
    }
}

impl Drop for InSpan {
    #[inline]
    fn drop(&mut self) {
        self.0.with_subscriber(|(id, subscriber)| subscriber.exit(id));
    }
}

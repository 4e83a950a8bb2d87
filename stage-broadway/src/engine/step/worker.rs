use super::{
    call::{InSpan, advance, resume},
    context::StepContext,
    exception::{Exception, handle_exception, hold_back},
    item::Item,
    report::Turn,
    reporter::Reporter,
    run::Run,
    timing::{Slice, Timing},
};
use crate::{
    Failure, Message, Outcome,
    engine::{
        handler::Handler,
        link::{BusyTime, Eligibility, Route, woken},
        wiring::Wiring,
    },
};
use stage_core::{
    contain::discard,
    host::{Receipt, catch_sync, requeue_task},
};
use std::{
    convert::identity,
    future::{pending, poll_fn},
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};
use tracing::Span;

/// Takes runs of messages from its step's queue, and calls the handler on each.
pub(super) struct Worker<'a, I: Item, H: Handler<Message<I::Data>>> {
    step: &'a StepContext<I, H>,
    reporter: Reporter<'a, I, H>,
    /// The message in the handler.
    current: Option<I>,
}

/// How a run has ended.
enum RunEnd {
    /// Every handler has succeeded at once, in this time altogether.
    Ran(Duration),
    /// The last has waited, and then succeeded.
    Waited,
    /// As that, and the worker has left it with the queue for another to pass on.
    Deposited(Turn),
    /// As that, but this is the worker that passes them on.
    Collects,
    /// The current message has not succeeded. It was tried in this span, if at all.
    At(Exception, Span, Duration),
}

impl<I: Item, H: Handler<Message<I::Data>>> Worker<'_, I, H> {
    pub(super) async fn run(step: Arc<StepContext<I, H>>, id: usize) {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let mut worker =
            Worker { step: &step, reporter: Reporter::new(&step, id, waker), current: None };
        let (scheduler, mut slice) = (&step.wiring.scheduler, Slice::default());
        let mut busy = BusyTime::new(scheduler);
        loop {
            let mut now = slice.now();
            let (report, first) = (&mut worker.reporter.report, &mut worker.current);
            let (mut turn, must_yield) =
                scheduler.must_yield_after(|| step.queue.take(report, first, now));
            if let Turn::Run { length, stride, watched } = turn {
                if must_yield && scheduler.is_parallel() {
                    // Taking the run has called for another task, which must not wait for it.
                    slice.end();
                    requeue_task().await;
                    now = slice.now();
                }
                turn = match worker.handle_run(length, Timing::new(now, stride)).await {
                    RunEnd::Ran(time) if watched && slice.may_lend_thread(now + time) => {
                        busy.add(time);
                        if worker.reporter.finish_and_lend(now + time) && slice.has_time_left() {
                            continue;
                        }
                        Turn::Yield
                    }
                    RunEnd::Ran(time) => {
                        busy.add(time);
                        worker.reporter.finish(!busy.starves_driver())
                    }
                    RunEnd::Waited => worker.reporter.finish(true),
                    RunEnd::Deposited(turn) => turn,
                    RunEnd::Collects => {
                        requeue_task().await;
                        step.queue.collect(worker.reporter.ended());
                        worker.reporter.finish(true)
                    }
                    RunEnd::At(exception, span, time) => {
                        busy.add(time);
                        // A blocking handler's thread keeps the message if the runtime is shutting down.
                        let Some(item) = worker.current.take() else { return pending().await };
                        Box::pin(handle_exception(
                            &step,
                            &mut worker.reporter,
                            item,
                            exception,
                            span,
                        ))
                        .await;
                        worker.reporter.finish(!busy.starves_driver())
                    }
                };
            }
            // Whatever this task has woken runs before its next handler, which may block.
            slice.end();
            match turn {
                Turn::Park => woken().await,
                _ => busy.give_way().await,
            }
        }
    }

    /// Handles messages until the run is empty, its time is up, a handler waits, or one does not
    /// succeed. A handler that does not wait passes through no `.await`.
    async fn handle_run(&mut self, length: usize, mut timing: Timing) -> RunEnd {
        let (step, handler, timeout) = (self.step, &*self.step.handler, self.step.config.timeout);
        let Some(first) = &mut self.current else { return RunEnd::Ran(Duration::ZERO) };
        let (attempt, limited) =
            (first.message().attempt(), step.queue.limiter().limit().is_some());
        if let Some(exception) = hold_back(step, first, attempt) {
            return RunEnd::At(exception, Span::none(), Duration::ZERO);
        }
        let mut own_span = Receipt::of(first.message()).span().cloned();
        let checks_all = limited || step.wiring.exit.has_exceptions();
        let mut span = InSpan::enter(step.span(attempt, own_span.as_ref()));
        let exception = loop {
            let result = 'returned: {
                let (result, span) = {
                    let called = self
                        .current
                        .as_ref()
                        .map(|it| (Receipt::of(it.message()).locator(), it.tag()));
                    let slot = &mut self.current;
                    let mut work =
                        pin!(match catch_sync(move || handler.call(identity(slot), timeout)) {
                            Ok(work) => Some(work),
                            Err(panic) => break 'returned Err(panic),
                        });
                    let waker = &self.reporter.report.waker;
                    match catch_sync(|| advance(work.as_mut(), &mut Context::from_waker(waker))) {
                        Ok(Poll::Ready(result)) => break 'returned result,
                        Err(panic) => break 'returned Err(panic),
                        Ok(Poll::Pending) => {}
                    }

                    // The run ends here. This message goes on alone, in a span of its own.
                    let (before, so_far) = timing.finish_at_wait(&step.duration);
                    let span = Some(span.exit()).filter(|_| before == 0 || own_span.is_some());
                    let span = span.unwrap_or_else(|| step.span(attempt, None));
                    self.reporter.report.fits = Some(before);
                    if length > 1 || limited {
                        self.reporter.hand_in();
                    }
                    step.wiring.scheduler.note_wait();
                    let waits_from = tokio::time::Instant::now();
                    let watch = called.map(|(locator, tag)| {
                        step.site.watch("the handler", locator, tag, waits_from)
                    });
                    let result = resume(work, &span, timeout.filter(|_| H::IS_CANCELLABLE)).await;
                    drop(watch);
                    self.reporter.report.latency = so_far + waits_from.elapsed();
                    step.duration.record(self.reporter.report.latency);
                    (result, span)
                };
                return match span.in_scope(|| self.take_late_result(result)) {
                    Ok(ending) => ending,
                    Err(exception) => RunEnd::At(exception, span, Duration::ZERO),
                };
            };
            match self.take_result(result, timing.count_handler()) {
                Ok(Some(next))
                    if checks_all
                        || own_span.is_some()
                        || !Receipt::of(next.message()).is_routine(attempt) =>
                {
                    if let Some(exception) = hold_back(step, next, attempt) {
                        break Some(exception);
                    }
                    let next_span = Receipt::of(next.message()).span();
                    if own_span.is_some() || next_span.is_some() {
                        drop(span);
                        own_span = next_span.cloned();
                        span = InSpan::enter(step.span(attempt, next_span));
                    }
                }
                Ok(Some(_)) => {}
                ended => break ended.err(),
            }
        };
        self.reporter.report.fits = Some(timing.finish(&step.duration));
        match exception {
            None => RunEnd::Ran(timing.total()),
            Some(exception) => RunEnd::At(exception, span.exit(), timing.total()),
        }
    }

    /// Puts the current message among the run's finished ones, if it has succeeded. If the run
    /// `goes_on`, the next takes its place under the same lock.
    #[inline(always)]
    fn take_result(
        &mut self,
        result: Result<H::Output, Failure>,
        goes_on: bool,
    ) -> Result<Option<&mut I>, Exception> {
        let output = result.map_err(Exception::Failed)?;
        let Some(item) = &mut self.current else { return Ok(None) };
        let (output, route) = route(self.step, item, output)?;
        let mut run = self.reporter.report.run.lock();
        run.add_output(output, route, self.step.output.usual());
        if !(goes_on && run.advance(item))
            && let Some(item) = self.current.take()
        {
            run.finish(item);
        }
        Ok(self.current.as_mut())
    }

    /// Like [`take_result`](Self::take_result) after a wait, when nothing is left to share.
    fn take_late_result(
        &mut self,
        result: Result<H::Output, Failure>,
    ) -> Result<RunEnd, Exception> {
        let output = result.map_err(Exception::Failed)?;
        let Some(item) = &mut self.current else { return Ok(RunEnd::Waited) };
        let (output, route) = route(self.step, item, output)?;
        let add = |run: &mut Run<I, H::Output>| {
            run.add_output(output, route, self.step.output.usual());
            if let Some(item) = self.current.take() {
                run.finish(item);
            }
        };
        if !self.reporter.report.is_one_of_many {
            add(self.reporter.ended());
            return Ok(RunEnd::Waited);
        }
        let turn = self.step.queue.deposit(&mut self.reporter.report, add);
        Ok(turn.map_or(RunEnd::Collects, RunEnd::Deposited))
    }
}

/// Where a message goes whose handler has returned this. The output is kept if it has a target.
#[inline(always)]
fn route<I: Item, H: Handler<Message<I::Data>>>(
    step: &StepContext<I, H>,
    item: &mut I,
    output: H::Output,
) -> Result<(Option<H::Output>, Route), Exception> {
    let receipt = Receipt::of_mut(item.message_mut());
    if receipt.is_given_up() {
        discard(output);
        let outcome = receipt.take_failure().map_or(Outcome::Released, Outcome::Failed);
        return Err(Exception::Settled(outcome));
    }
    // While it still has its key, no later message of that can start and be recalled in turn.
    let Wiring { order, exit, .. } = &*step.wiring;
    if order.has_recalls()
        && !receipt.is_lost()
        && exit.eligibility(Receipt::of(item.message()), item.tag()) == Eligibility::Withdrawn
    {
        discard(output);
        return Err(Exception::Conclude(Outcome::Released));
    }
    match step.output.route(Receipt::of(item.message()), item.output(&output)) {
        Ok(Some(target)) => Ok((Some(output), Some(target))),
        other => {
            discard(output);
            other.map(|route| (None, route)).map_err(Exception::Failed)
        }
    }
}

impl<I: Item, H: Handler<Message<I::Data>>> Drop for Worker<'_, I, H> {
    /// If it is cancelled as a run begins, the queue hands back the rest of that run when it ends.
    fn drop(&mut self) {
        self.step.wiring.exit.abandon(Vec::from_iter(self.current.take().map(I::into_job)));
    }
}

//! What becomes of a message that does not start, or does not succeed.

use super::{handler::RunProcessor, item::Item, report::Reporter, schedule::Wait, task::Step};
use crate::{
    Failure, Outcome,
    config::Regulation,
    engine::{
        exit::{Held, Standing},
        job::can_go_back,
        regulator::Verdict,
        stop::GoBack,
    },
};
use stage_core::host::{Receipt, after, requeue_task};
use tokio::time::Instant;
use tracing::Span;

pub(super) enum Exception {
    /// It has not started, and waits in the queue again.
    PutBack,
    /// It has not started, and waits for the fate of an earlier message of its key.
    Suspend,
    /// It goes back unstarted, or its handler has settled it.
    Conclude(Outcome),
    /// This try has failed.
    Failed(Failure),
    /// It had failed before its turn.
    FailedBefore(Failure),
}

/// Why a message must not start in a run of this attempt, if so. Otherwise it has a permit.
pub(super) fn hold_back<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    item: &mut I,
    attempt: u32,
) -> Option<Exception> {
    match step.queue.standing(item) {
        Standing::Go => {}
        Standing::Withdrawn => return Some(Exception::Conclude(Outcome::Released)),
        Standing::Suspended => return Some(Exception::Suspend),
    }
    if let Some(failure) = Receipt::of_mut(item.message_mut()).take_failure() {
        let goes_back = failure.downcast_ref::<GoBack>().is_some();
        return Some(if goes_back {
            Exception::Conclude(Outcome::Released)
        } else {
            Exception::FailedBefore(failure)
        });
    }
    if item.message().attempt() != attempt {
        return Some(Exception::PutBack);
    }
    (step.queue.limiter().try_acquire(1) == 0).then(|| {
        let waits = step.queue.throttle(can_go_back(Receipt::of(item.message())));
        if waits { Exception::PutBack } else { Exception::Conclude(Outcome::Released) }
    })
}

/// `span` is that of its try, if it has had one.
#[cold]
pub(super) async fn handle_exception<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    mut item: I,
    exception: Exception,
    span: Span,
) {
    let in_step = |failure| step.label.iter().cloned().fold(failure, Failure::in_step);
    let failure = match exception {
        Exception::PutBack => return reporter.report.run.lock().put_back(item),
        Exception::Suspend => return reporter.report.waits = Some((item, Wait::Suspended)),
        Exception::Conclude(Outcome::Failed(failure)) => {
            return conclude(step, reporter, item, Outcome::Failed(in_step(failure)));
        }
        Exception::Conclude(outcome) => return conclude(step, reporter, item, outcome),
        Exception::Failed(failure) if step.wiring.stop.is_fatal(&failure, in_step) => {
            return conclude(step, reporter, item, Outcome::Released);
        }
        Exception::FailedBefore(failure) => failure,
        Exception::Failed(failure) => {
            let failure = step.classifier.apply(failure);
            if let Some(wait) = next_try(step, reporter, &mut item, &failure) {
                return reporter.report.waits = Some((item, wait));
            }
            failure
        }
    };
    fail(step, reporter, item, in_step(failure), span).await;
}

/// What a message that has just failed waits for, if it is to be tried again.
fn next_try<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    item: &mut I,
    failure: &Failure,
) -> Option<Wait> {
    let Regulation { circuit_breaker, adaptive } = step.config.regulation;
    if circuit_breaker.is_some() || adaptive.is_some() {
        // The regulator hears first of the run's successes.
        reporter.hand_in();
        let verdict = if failure.is_permanent() {
            Verdict::Unknown
        } else {
            Verdict::Down(item.tag().serial)
        };
        if step.queue.record_failure(&mut reporter.report, verdict) {
            return Some(Wait::Turn);
        }
    }
    let attempt = item.message().attempt();
    let due = after(Instant::now(), step.config.retry.delay(attempt, failure)?);
    Receipt::of_mut(item.message_mut()).set_attempt(attempt + 1);
    if !step.wiring.stop.ends_before(due) {
        reporter.report.counts.retried += 1;
        step.wiring.count_retries(1);
    }
    Some(Wait::Retry(due, failure.clone()))
}

fn conclude<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    item: I,
    outcome: Outcome,
) {
    reporter.hand_in();
    step.skip(item.tag());
    step.wiring.count(&outcome);
    reporter.conclude(item.into_job(), outcome);
}

/// Takes a message that has failed for good to the failure handler, and then to its exit.
async fn fail<I: Item, H: RunProcessor<I::Data>>(
    step: &Step<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    item: I,
    failure: Failure,
    span: Span,
) {
    let (wiring, outcome) = (&step.wiring, Outcome::Failed(failure.clone()));
    step.skip(item.tag());
    if wiring.carries_parts() {
        // Its whole begins to fail before the rest of the run is offered to other workers.
        return reporter.conclude(item.into_job(), outcome);
    }

    // The failure handler may take long, so the rest of the run does not wait for it.
    let mut held = Held::new(&wiring.exit, vec![item.into_job()]);
    reporter.hand_in();
    wiring.count(&outcome);
    if wiring.threads.are_several() {
        requeue_task().await;
    }
    if let Some(wait) = wiring.fail(&mut held.jobs[0].message, &failure, &span).await {
        step.queue.set_resting(true);
        wiring.wait_to_requeue(wait).await;
        step.queue.set_resting(false);
    }
    reporter.conclude(held.jobs.remove(0), outcome);
}

//! What becomes of a message that does not start, or does not succeed.

use super::{context::StepContext, item::Item, reporter::Reporter, schedule::Wait};
use crate::{
    Failure, Message, Outcome,
    config::Regulation,
    engine::{
        handler::Handler,
        link::{Concluded, Eligibility, Held, can_go_back},
        policy::{Failed, Fate, Verdict},
    },
};
use stage_core::{
    contain::Contained,
    host::{Receipt, after, requeue_task},
};
use tracing::Span;

pub(super) enum Exception {
    /// It has not started, and waits in the queue again.
    PutBack,
    /// It has not started, and waits for the fate of an earlier message of its key.
    Suspend,
    /// It goes back unstarted, or `prepare` has seen to its failure.
    Conclude(Outcome),
    /// Its handler has settled it.
    Settled(Outcome),
    /// This try has failed.
    Failed(Failure),
    /// It had failed before its turn.
    FailedBefore(Failure),
}

/// Why a message must not start in a run of this attempt, if so. Otherwise it has a permit.
pub(super) fn hold_back<I: Item, H: Handler<Message<I::Data>>>(
    step: &StepContext<I, H>,
    item: &mut I,
    attempt: u32,
) -> Option<Exception> {
    match step.queue.eligibility(item) {
        Eligibility::Eligible => {}
        Eligibility::Withdrawn => return Some(Exception::Conclude(Outcome::Released)),
        Eligibility::Suspended => return Some(Exception::Suspend),
    }
    if let Some(failure) = Receipt::of_mut(item.message_mut()).take_failure() {
        return Some(match failure.downcast_ref() {
            Some(Concluded(outcome)) => Exception::Conclude(outcome.clone()),
            None => Exception::FailedBefore(failure),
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
pub(super) async fn handle_exception<I: Item, H: Handler<Message<I::Data>>>(
    step: &StepContext<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    mut item: I,
    exception: Exception,
    span: Span,
) {
    let StepContext { site, wiring, .. } = step;
    let attempt = item.message().attempt();
    let failed = match exception {
        Exception::PutBack => return reporter.report.run.lock().put_back(item),
        Exception::Suspend => return reporter.report.waits = Some((item, Wait::Suspended)),
        Exception::Settled(Outcome::Failed(failure)) => {
            let failure = site.label(failure);
            reporter.hand_in();
            wiring.policy.count_failure(site, &failure);
            return conclude(step, reporter, item, Outcome::Failed(failure));
        }
        Exception::Conclude(outcome) | Exception::Settled(outcome) => {
            return conclude(step, reporter, item, outcome);
        }
        Exception::Failed(failure) if wiring.stop.is_fatal(&failure, |it| site.label(it)) => {
            return conclude(step, reporter, item, Outcome::Released);
        }
        Exception::FailedBefore(failure) => Failed::new(site, site.label(failure), attempt),
        Exception::Failed(failure) => {
            let (failure, is_probe) = (site.classify(failure), reporter.report.permit.is_probe);
            let failed = Failed { can_wait: true, is_probe, ..Failed::new(site, failure, attempt) };
            if let Some(wait) = next_try(step, reporter, &mut item, &failed) {
                return reporter.report.waits = Some((item, wait));
            }
            failed
        }
    };
    fail(step, reporter, item, failed, span).await;
}

/// What a message that has just failed waits for, if the step itself tries it again.
fn next_try<I: Item, H: Handler<Message<I::Data>>>(
    step: &StepContext<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    item: &mut I,
    failed: &Failed,
) -> Option<Wait> {
    let (policy, tag, failure) = (&step.wiring.policy, item.tag(), &failed.failure);
    let receipt = Receipt::of_mut(item.message_mut());
    let Regulation { circuit_breaker, adaptive } = step.config.regulation;
    if circuit_breaker.is_some() || adaptive.is_some() {
        // The regulator hears first of the run's successes.
        reporter.hand_in();
        let is_own = !failed.is_probe && policy.is_at_fault(receipt, &step.site);
        let verdict = Verdict::of_failure(failure, is_own, tag.serial);
        if step.queue.record_failure(&mut reporter.report, verdict) {
            policy.retry(failed, None, [(receipt, tag)]);
            return Some(Wait::Turn);
        }
    }
    let delay = step.site.retry_delay(failed.attempt, failure)?;
    let due = after(failed.at, delay);
    receipt.set_attempt(failed.attempt + 1);
    if !step.wiring.stop.ends_before(due) {
        policy.retry(failed, Some(delay), [(receipt, tag)]);
        reporter.report.counts.retried += 1;
        step.wiring.count_retries(1);
    }
    Some(Wait::Retry(due, failure.clone()))
}

fn conclude<I: Item, H: Handler<Message<I::Data>>>(
    step: &StepContext<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    item: I,
    outcome: Outcome,
) {
    reporter.hand_in();
    step.skip(item.tag());
    reporter.conclude(item.into_job(), outcome);
}

/// Takes a message that has had its tries to the policy, and then to its exit or its next delivery.
async fn fail<I: Item, H: Handler<Message<I::Data>>>(
    step: &StepContext<I, H>,
    reporter: &mut Reporter<'_, I, H>,
    item: I,
    failed: Failed,
    span: Span,
) {
    let (wiring, failure, (job, input)) = (&step.wiring, failed.failure.clone(), item.split());
    let may_wait = wiring.policy.would_wait(Receipt::of(&job.message), job.tag, &failed);
    let (tag, mut held, input) =
        (job.tag, Held::new(&wiring.exit, vec![job]), Contained::new(input));
    if !may_wait {
        step.skip(tag);
    }
    // The failure handler may take long, so the rest of the run does not wait for it. But a part
    // that ends has its whole begin to fail before the run is offered to other workers.
    if may_wait || !wiring.carries_parts() {
        reporter.hand_in();
        if wiring.scheduler.is_parallel() {
            requeue_task().await;
        }
    }
    let span = if span.is_none() { wiring.span.clone() } else { span };
    let ending = match wiring.failures.decide(&mut held.jobs[0], failed, span).await {
        Fate::Waits(due) => {
            let mut job = held.jobs.remove(0);
            if step.restores_data {
                job.message.restore_original();
            }
            if !failure.is_snooze() {
                reporter.report.counts.retried += 1;
                wiring.count_retries(1);
            }
            let item = I::rejoin(job, input.into_inner());
            return reporter.report.waits = Some((item, Wait::Redelivery(due, failure)));
        }
        Fate::Ends(ending) => ending,
    };
    drop(input);
    if may_wait {
        step.skip(tag);
    }
    let rests = ending.takes_time();
    if rests {
        step.queue.set_resting(true);
    }
    let outcome = wiring.failures.carry_out(&mut held.jobs[0], ending).await;
    if rests {
        step.queue.set_resting(false);
    }
    reporter.conclude(held.jobs.remove(0), outcome);
}

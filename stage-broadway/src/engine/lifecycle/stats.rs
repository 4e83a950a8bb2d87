//! Stats, gathered from the parts one after the other.

use super::running::Parts;
use crate::{BatcherStats, Stats, Status, Step, StepStats, engine::intake::Usage};
use std::time::Duration;
use tokio::time::Instant;

pub(super) fn gather<T>(
    name: &str,
    status: Status,
    stall_timeout: Duration,
    parts: &Parts<T>,
) -> Stats {
    let sources = parts.inlet.source_stats();
    let Usage { report, total, unsettled, in_steps, in_first, oldest, last_progress } =
        parts.budget.usage();
    let mut steps = Vec::from_iter(parts.steps.iter().map(|step| step.stats()));
    // The first step's part includes `prepare`.
    steps[0].in_flight = in_first;
    let batchers = Vec::from_iter(parts.batchers.iter().map(|batcher| batcher.stats()));
    let in_batchers: usize = batchers.iter().map(|batcher| batcher.in_flight).sum();
    let settling = unsettled.saturating_sub(in_steps + in_batchers);

    let (now, slowest_step) = (Instant::now(), slowest_step(&steps));
    let heaviest = heaviest(&steps, in_steps, &batchers, settling);
    let bottleneck = match (slowest_step, &heaviest) {
        (Some(index), _) if steps[index].rate_limited => step_at(&steps, index),
        (_, Some(part)) if mostly(unsettled, total) => part.clone(),
        (Some(index), _) => step_at(&steps, index),
        (None, _) => Step::Source,
    };
    let since_progress = now.saturating_duration_since(last_progress);
    Stats {
        name: name.to_owned(),
        status,
        received: report.received,
        succeeded: report.succeeded,
        failed: report.failed,
        released: report.released,
        retried: report.retried,
        discarded: sources.iter().map(|source| source.discarded).sum(),
        ack_failures: report.ack_failures,
        lost_leases: report.lost_leases + sources.iter().map(|it| it.lost_leases).sum::<u64>(),
        in_flight: unsettled,
        max_in_flight: total,
        processing: in_steps,
        awaiting_retry: steps.iter().map(|step| step.awaiting_retry).sum(),
        settling,
        live_keys: parts.order.live_keys(),
        busy: steps[0].busy,
        concurrency: steps[0].concurrency,
        oldest_unsettled: oldest.map(|at| now.saturating_duration_since(at)),
        since_progress,
        bottleneck,
        stalled: heaviest.filter(|_| since_progress >= stall_timeout),
        sources,
        steps,
        batchers,
    }
}

fn mostly(used: usize, of: usize) -> bool {
    used >= of - of / 4
}

fn step_at(steps: &[StepStats], index: usize) -> Step {
    match steps[index].rate_limited {
        true => Step::rate_limit_of(index, &steps[index].name),
        false => Step::handlers_of(index, &steps[index].name),
    }
}

/// Work piles up in the slowest step, and then in those before it. So it is the last that is full.
fn slowest_step(steps: &[StepStats]) -> Option<usize> {
    let full = |step: &StepStats| step.rate_limited || mostly(step.in_flight, step.max_in_flight);
    let saturated = |step: &StepStats| step.busy >= step.concurrency;
    steps.iter().rposition(full).or_else(|| steps.iter().rposition(saturated))
}

/// The part that holds the most messages. Those in open batches wait for input, not for a part.
fn heaviest(
    steps: &[StepStats],
    in_steps: usize,
    batchers: &[BatcherStats],
    settling: usize,
) -> Option<Step> {
    let fullest = || (0..steps.len()).max_by_key(|&index| steps[index].in_flight);
    let step = (in_steps, step_at(steps, slowest_step(steps).or_else(fullest)?));
    let batchers =
        batchers.iter().map(|it| (it.in_flight - it.open, Step::Batcher(it.name.clone())));
    let parts = [step].into_iter().chain(batchers).chain([(settling, Step::Acknowledger)]);
    parts.max_by_key(|&(held, _)| held).filter(|&(held, _)| held > 0).map(|(_, part)| part)
}

//! Stats, gathered from the parts one after the other.

use super::running::Parts;
use crate::{
    BatcherStats, FlattenStats, Stats, Status, Step, StepStats,
    config::{Config, Link},
    engine::intake::Usage,
};
use tokio::time::Instant;

pub(super) fn gather<T>(config: &Config, status: Status, parts: &Parts<T>) -> Stats {
    let (sources, links) = (parts.inlet.source_stats(), &parts.links);
    let Usage {
        report,
        total,
        unsettled,
        in_steps,
        in_first,
        in_parts,
        levels,
        oldest,
        last_progress,
    } = parts.budget.usage();
    let mut steps = Vec::from_iter(links.steps.iter().map(|step| step.stats()));
    // The first step's part includes `prepare`.
    steps[0].in_flight = in_first;
    let batchers = Vec::from_iter(links.batchers.iter().map(|batcher| batcher.stats()));
    let flattens =
        Vec::from_iter(links.flattens.iter().zip(&levels[1..]).map(|(flatten, &level)| {
            let ((parts, waiting), (in_flight, max_in_flight)) = (flatten.counts(), level);
            FlattenStats { parts, waiting, in_flight, max_in_flight }
        }));
    let stream = links.stream.as_ref().map(|stream| stream.quota());
    let unread = stream.map_or(0, |quota| quota.held());
    let in_batchers: usize = batchers.iter().map(|batcher| batcher.in_flight).sum();
    let beyond_steps = if config.has_parts() { in_parts } else { in_batchers };
    let settling = unsettled.saturating_sub(in_steps + beyond_steps);

    // The steps before a flatten that has no room only wait for it.
    let full_level = flattens.iter().rposition(|it| mostly(it.in_flight, it.max_in_flight));
    let first_step = config.levels().find_map(|(link, level)| match link {
        Link::Step(index) if full_level < Some(level) => Some(index),
        _ => None,
    });
    let (now, slowest_step) = (Instant::now(), slowest_step(&steps));
    let with_reader = in_parts.saturating_sub(levels.iter().map(|level| level.0).sum());
    let ends = [
        (settling, Step::Acknowledger),
        (stream.map_or(0, |_| unread + with_reader), Step::Stream),
    ];
    let heaviest = heaviest(&steps, first_step.unwrap_or(steps.len()), &batchers, ends);
    let stream_is_full = stream.is_some_and(|quota| mostly(unread, quota.limit()));
    let heaviest = if stream_is_full { Some(Step::Stream) } else { heaviest };
    let is_spent = mostly(unsettled, total) || full_level.is_some() || stream_is_full;
    let bottleneck = match (slowest_step, &heaviest) {
        (Some(index), _) if steps[index].rate_limited => step_at(&steps, index),
        (_, Some(part)) if is_spent => part.clone(),
        (Some(index), _) => step_at(&steps, index),
        (None, _) => Step::Source,
    };
    let since_progress = now.saturating_duration_since(last_progress);
    Stats {
        name: config.name.to_string(),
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
        in_parts,
        awaiting_turn: links.reorders.iter().map(|reorder| reorder.waiting()).sum(),
        unread,
        settling,
        live_keys: parts.order.live_keys(),
        busy: steps[0].busy,
        concurrency: steps[0].concurrency,
        oldest_unsettled: oldest.map(|at| now.saturating_duration_since(at)),
        since_progress,
        bottleneck,
        stalled: heaviest.filter(|_| since_progress >= config.stall_timeout),
        sources,
        steps,
        flattens,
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
/// The steps count as one, from `first_step` on.
fn heaviest(
    steps: &[StepStats],
    first_step: usize,
    batchers: &[BatcherStats],
    ends: [(usize, Step); 2],
) -> Option<Step> {
    let fullest = || (first_step..steps.len()).max_by_key(|&index| steps[index].in_flight);
    let slowest = slowest_step(steps).filter(|&index| index >= first_step).or_else(fullest);
    let in_steps = steps[first_step..].iter().map(|step| step.in_flight).sum();
    let step = slowest.map(|index| (in_steps, step_at(steps, index)));
    let batchers =
        batchers.iter().map(|it| (it.in_flight - it.open, Step::Batcher(it.name.clone())));
    let parts = step.into_iter().chain(batchers).chain(ends);
    parts.max_by_key(|&(held, _)| held).filter(|&(held, _)| held > 0).map(|(_, part)| part)
}

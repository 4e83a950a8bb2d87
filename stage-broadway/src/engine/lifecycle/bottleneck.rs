//! Which part of a pipeline holds it back.

use crate::{
    Stats, Step, StepStats,
    config::{Config, Link},
};

/// What the stats do not say.
pub(super) struct Pressure {
    /// A budget is nearly used up.
    pub(super) is_spent: bool,
    pub(super) stream_is_full: bool,
    /// About how many messages wait only for the stream's reader.
    pub(super) with_reader: usize,
}

pub(super) fn mostly(used: usize, of: usize) -> bool {
    used >= of - of / 4
}

/// Gives the part that holds the pipeline back, and the one that holds most of its messages.
pub(super) fn find_bottleneck(
    config: &Config,
    stats: &Stats,
    pressure: Pressure,
) -> (Step, Option<Step>) {
    let steps = &stats.steps;
    // The steps before a flatten that has no room only wait for it.
    let full_level = stats.flattens.iter().rposition(|it| mostly(it.in_flight, it.max_in_flight));
    let first_step = config.levels().find_map(|(link, level)| match link {
        Link::Step(index) if full_level < Some(level) => Some(index),
        _ => None,
    });
    let open_step = steps.iter().rfind(|it| it.circuit_open).map(|it| &it.name);
    let open = stats.batchers.iter().find(|it| it.circuit_open).map(|it| &it.name).or(open_step);
    let heaviest = match open {
        Some(name) => {
            return (
                Step::CircuitBreaker(name.clone()),
                (stats.in_flight > 0).then(|| Step::CircuitBreaker(name.clone())),
            );
        }
        None if pressure.stream_is_full => Some(Step::Stream),
        None => heaviest(stats, first_step.unwrap_or(steps.len()), pressure.with_reader),
    };
    let is_spent = pressure.is_spent || pressure.stream_is_full || full_level.is_some();
    let bottleneck = match (slowest_step(stats), &heaviest) {
        (Some(index), _) if steps[index].rate_limited => step_at(steps, index),
        (_, Some(part)) if is_spent => part.clone(),
        (Some(index), _) => step_at(steps, index),
        (None, _) => Step::Source,
    };
    (bottleneck, heaviest)
}

/// What a step or batcher waits for, if it has free workers and most of its messages wait.
fn waits(name: &str, is_busy: bool, held: usize, [retry, key]: [usize; 2]) -> Option<Step> {
    let cause = if retry >= key { Step::Retries } else { Step::OrderKeys };
    (!is_busy && (retry + key) * 2 > held).then(|| cause(name.to_owned()))
}

fn step_at(steps: &[StepStats], index: usize) -> Step {
    let it = &steps[index];
    if it.rate_limited {
        return Step::NamedRateLimit(it.name.clone());
    }
    waits(&it.name, it.busy >= it.concurrency, it.in_flight, [it.awaiting_retry, it.awaiting_key])
        .unwrap_or_else(|| Step::Named(it.name.clone()))
}

/// Work piles up in the slowest step, and then in those before it. So it is the last that is full.
fn slowest_step(Stats { steps, max_waiting, .. }: &Stats) -> Option<usize> {
    let counted = |it: &StepStats| {
        it.in_flight.saturating_sub((it.awaiting_retry + it.awaiting_key).min(*max_waiting))
    };
    let full = |step: &StepStats| step.rate_limited || mostly(counted(step), step.max_in_flight);
    let saturated = |step: &StepStats| step.busy >= step.concurrency;
    steps.iter().rposition(full).or_else(|| steps.iter().rposition(saturated))
}

/// The part that holds the most messages. Those in open batches wait for input, not for a part.
/// The steps count as one, from `first_step` on.
fn heaviest(stats: &Stats, first_step: usize, with_reader: usize) -> Option<Step> {
    let steps = &stats.steps;
    let fullest = || (first_step..steps.len()).max_by_key(|&index| steps[index].in_flight);
    let slowest = slowest_step(stats).filter(|&index| index >= first_step).or_else(fullest);
    let in_steps = steps[first_step..].iter().map(|step| step.in_flight).sum();
    let step = slowest.map(|index| (in_steps, step_at(steps, index)));
    let batchers = stats.batchers.iter().map(|it| {
        let closed = it.in_flight - it.open;
        let waits = waits(
            &it.name,
            it.busy >= it.concurrency,
            closed,
            [it.awaiting_retry, it.awaiting_key],
        );
        (closed, waits.unwrap_or_else(|| Step::Batcher(it.name.clone())))
    });
    let ends = [
        (stats.settling, Step::Acknowledger),
        (with_reader, Step::Stream),
        (stats.diagnosis.with_policy, Step::FailureHandler),
    ];
    let parts = step.into_iter().chain(batchers).chain(ends);
    parts.max_by_key(|&(held, _)| held).filter(|&(held, _)| held > 0).map(|(_, part)| part)
}

use crate::config::{Config, DEFAULT_MAX_DEMAND, Link, StepConfig};

/// A remote source's messages keep their places for a fetch and an acknowledgement. With a few
/// workers' worth of places, those round trips would set the rate.
const LEAST_PACED_QUOTA: usize = 100;

/// The default budget leaves room for this many messages that a stream's reader has not settled,
/// so that it can batch them.
const WITH_READER: usize = 1000;

/// How many messages a pipeline may hold, and how that is shared.
#[derive(Clone, Debug)]
pub(super) struct Limits {
    /// The most that may be unsettled.
    pub(super) total: usize,
    /// The most that all steps may hold together, so that waiting work cannot crowd out batches.
    pub(super) steps: usize,
    /// What each step may hold, then each flatten, and last the stream.
    pub(super) quotas: Vec<usize>,
    /// By level, the most parts that there may be. Those of level 0 are bounded by their messages.
    pub(super) levels: Vec<usize>,
    /// By level, the share of that which is not planned for batches.
    pub(super) level_steps: Vec<usize>,
    /// By batcher, the items that its open batches are planned to hold.
    pub(super) open: Vec<usize>,
    /// Room beside all that, for messages that wait for a retry or their key.
    pub(super) waiting: usize,
    pub(super) weight: u64,
    /// The concurrency of all steps together.
    pub(super) all_workers: usize,
    /// The most that one source may be asked for at a time. An idle source keeps its ask, so this
    /// is small enough that one busy source still gets a message for every worker.
    pub(super) per_source: usize,
    /// The first step's concurrency, and the burst of its rate limit.
    pub(super) workers: usize,
    pub(super) burst: Option<usize>,
}

impl Limits {
    pub(super) fn new(config: &Config, sources: usize, is_paced: bool) -> Self {
        let (first, others) = (&config.steps[0], sources.saturating_sub(1));
        let usual = |step: &StepConfig| step.concurrency.saturating_mul(step.max_demand);
        let mut quotas = Vec::from_iter(config.steps.iter().map(usual));
        quotas[0] = quotas[0].max(first.concurrency + others);
        if is_paced && first.max_demand >= DEFAULT_MAX_DEMAND && config.max_in_flight.is_none() {
            quotas[0] = quotas[0].max(LEAST_PACED_QUOTA);
        }
        let usual = sum(quotas.iter().copied());

        let stream = if config.streams { quotas[quotas.len() - 1] } else { 0 };
        let reader = if config.streams { WITH_READER } else { 0 };
        let ends = sum(config.batchers.iter().map(|it| it.need()).chain([stream, reader]));
        let total = config.max_in_flight.unwrap_or(usual.saturating_add(ends));
        let steps = total.saturating_sub(ends).max(usual.min(total));

        let (mut levels, mut latest) = (vec![0_usize; config.flattens() + 1], 0);
        for (link, level) in config.levels() {
            match link {
                // A budget above the default is shared in proportion. It does not count parts.
                Link::Step(index) if level == 0 => {
                    let scaled = quotas[index] as u128 * steps.max(usual) as u128 / usual as u128;
                    quotas[index] = steps.min(scaled as usize);
                    latest = quotas[index];
                }
                Link::Step(index) => latest = quotas[index],
                Link::Flatten => quotas.push(latest),
                Link::Tee(_) => continue,
            }
            levels[level] = levels[level].saturating_add(latest);
        }
        quotas.push(stream);
        let level_steps = Vec::from_iter(levels.iter().map(|&limit| limit.max(latest)));
        for (index, batcher) in config.batchers.iter().enumerate() {
            let level = &mut levels[config.batcher_level(index)];
            *level = level.saturating_add(batcher.need());
        }
        levels[config.flattens()] = levels[config.flattens()].saturating_add(stream).max(latest);

        let spare = quotas[0].saturating_sub(first.concurrency).checked_div(others);
        let per_source = spare.unwrap_or(usize::MAX).min(quotas[0] / (others + 1)).max(1);
        let burst = first.rate_limit.map(|limit| limit.max_burst());
        let open = config.batchers.iter().map(|it| it.size.saturating_mul(it.planned_batches().0));
        Self {
            total,
            steps,
            quotas,
            levels,
            level_steps,
            open: open.collect(),
            waiting: config.room_for_waiting(),
            weight: config.max_in_flight_weight.unwrap_or(u64::MAX),
            all_workers: sum(config.steps.iter().map(|step| step.concurrency)),
            per_source,
            workers: first.concurrency,
            burst,
        }
    }
}

fn sum(counts: impl Iterator<Item = usize>) -> usize {
    counts.fold(0, usize::saturating_add)
}

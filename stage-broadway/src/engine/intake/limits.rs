use crate::config::{Config, StepConfig};

/// How many messages a pipeline may hold, and how that is shared.
#[derive(Clone, Debug)]
pub(super) struct Limits {
    /// The most that may be unsettled.
    pub(super) total: usize,
    /// The most that all steps may hold together, so that waiting work cannot crowd out batches.
    pub(super) steps: usize,
    /// The part of each step.
    pub(super) parts: Vec<usize>,
    /// The most that one source may be asked for at a time. An idle source keeps its ask, so this
    /// is small enough that one busy source still gets a message for every worker.
    pub(super) per_source: usize,
    /// The first step's concurrency, and the burst of its rate limit.
    pub(super) workers: usize,
    pub(super) burst: Option<usize>,
}

impl Limits {
    pub(super) fn new(config: &Config, sources: usize) -> Self {
        let (first, others) = (&config.steps[0], sources.saturating_sub(1));
        let usual = |step: &StepConfig| step.concurrency.saturating_mul(step.max_demand);
        let mut parts = Vec::from_iter(config.steps.iter().map(usual));
        parts[0] = parts[0].max(first.concurrency + others);
        let usual = parts.iter().fold(0, |sum: usize, &part| sum.saturating_add(part));

        let batchers = config.batchers_need();
        let total = config.max_in_flight.unwrap_or(usual.saturating_add(batchers));
        let steps = total.saturating_sub(batchers).max(usual.min(total));
        for part in &mut parts {
            // A budget above the default is shared in proportion.
            let scaled = *part as u128 * steps.max(usual) as u128 / usual as u128;
            *part = steps.min(scaled as usize);
        }

        let spare = parts[0].saturating_sub(first.concurrency).checked_div(others);
        let per_source = spare.unwrap_or(usize::MAX).min(parts[0] / (others + 1)).max(1);
        let burst = first.rate_limit.map(|limit| limit.max_burst());
        Self { total, steps, parts, per_source, workers: first.concurrency, burst }
    }
}

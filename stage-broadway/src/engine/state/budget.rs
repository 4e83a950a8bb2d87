use crate::config::Config;

/// How many messages a pipeline may hold, and how that is shared.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// The most that may be unsettled.
    pub(crate) total: usize,
    /// The most that may be with the processors, so that waiting work cannot crowd out batches.
    pub(crate) processors: usize,
    /// The most that one source may be asked for at a time. An idle source keeps its ask, so this
    /// is small enough that one busy source still gets a message for every processor.
    pub(crate) per_source: usize,
}

impl Budget {
    pub(crate) fn new(config: &Config, concurrency: usize, sources: usize) -> Self {
        let others = sources.saturating_sub(1);
        let usual = concurrency.saturating_mul(config.max_demand).max(concurrency + others);
        let batchers = config.batchers_need();
        let (total, processors) = match config.max_in_flight {
            Some(total) => (total, total.saturating_sub(batchers).max(usual.min(total))),
            None => (usual.saturating_add(batchers), usual),
        };
        let spare = processors.saturating_sub(concurrency).checked_div(others);
        let per_source = spare.unwrap_or(usize::MAX).min(processors / (others + 1)).max(1);
        Self { total, processors, per_source }
    }
}

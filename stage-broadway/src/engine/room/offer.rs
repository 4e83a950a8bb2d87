use super::level::Shortage;
use crate::RateLimit;

/// The sizes of the budget's rooms, and what they are used for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Capacities {
    pub(crate) pipeline: usize,
    /// Less than the pipeline's, so that waiting work cannot crowd out batches.
    pub(crate) steps: usize,
    pub(crate) first_step: usize,
    pub(crate) weight: usize,
    /// The concurrency of the first step, and of all together.
    pub(crate) first_workers: usize,
    pub(crate) workers: usize,
    /// That of the first step.
    pub(crate) rate_limit: Option<RateLimit>,
    /// How much of the first step's room may be kept for sources that deliver nothing.
    pub(crate) idle_reserve: usize,
    /// The pipeline's room follows the concurrency, so it may shrink below what is in flight.
    pub(crate) is_default: bool,
}

/// What the intake may do in one round.
pub(crate) struct Offer {
    pub(crate) capacities: Capacities,
    /// The places that are free in every room, and in the pipeline's.
    pub(crate) free: usize,
    pub(crate) free_in_pipeline: usize,
    /// The most that one source should owe, and the smallest ask that is worth a trip to it.
    pub(crate) largest_ask: usize,
    pub(crate) least_ask: usize,
    /// The messages in the pipeline, in any step, and in the first or in `prepare`.
    pub(crate) unsettled: usize,
    pub(crate) in_steps: usize,
    pub(crate) in_first_step: usize,
    /// The weight that fits. With nothing in flight, one message fits whatever it weighs.
    pub(crate) weight: usize,
    /// One is in flight that is over the limit by itself.
    pub(crate) is_overweight: bool,
    pub(crate) shortage: Shortage,
}

/// One source's part of that.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Allowance {
    pub(crate) source: usize,
    /// How much more it may have in flight.
    pub(crate) count: usize,
    pub(crate) weight: usize,
    /// It has all that it may of the pipeline's room, or less than an equal share.
    pub(crate) is_capped: bool,
    pub(crate) is_below_share: bool,
    pub(crate) in_steps: usize,
}

use super::{chore::Chores, meters::Meters, source::Source};
use crate::{PipelineError, Report, config::Config};
use stage_core::{__private::LogLimit, RateLimiter};
use tokio::sync::{Semaphore, watch};
use tracing::Span;

pub(crate) type Ending = Option<Result<Report, PipelineError>>;

/// The part of a running pipeline that needs no lock, and is the same for every message type.
pub(crate) struct Control {
    /// As at the start.
    pub(crate) config: Config,
    pub(crate) ending: watch::Receiver<Ending>,
    /// Places in the queue of pushed messages.
    pub(crate) push_room: Semaphore,
    pub(super) sources: Vec<Source>,
    pub(super) limiter: RateLimiter,
    pub(super) span: Span,
    pub(super) meters: Meters,
    pub(super) failure_log: LogLimit,
    pub(super) chores: Chores,
    /// Whether the runtime can run two tasks at the same time.
    pub(super) parallel: bool,
}

//! How `lifecycle` controls a node and reads its stats, whatever its types.

use super::link::Next;
use crate::{BatcherStats, FlattenStats, StepStats, config::StepConfig};
use std::{collections::BTreeMap, sync::Arc};
use tokio::time::Instant;

/// A node's controls. They answer while its handlers are waiting.
pub(crate) trait Node: Send + Sync {
    /// Adds its own stats. The nodes do so in the order declared, and then `prepare`.
    fn report(&self, snapshot: &mut Snapshot);

    /// Every node gets every signal, and ignores those that are for others.
    fn signal(&self, _signal: Signal<'_>) {}
}

/// A node that is running: its way in, and its controls.
pub(crate) struct Started<T, U> {
    pub(crate) input: Arc<dyn Next<T, U>>,
    pub(crate) node: Arc<dyn Node>,
}

#[derive(Clone, Copy)]
pub(crate) enum Signal<'a> {
    /// The step of this name takes over the concurrency and the rate limit, which have been checked.
    Configure(&'a StepConfig),
    /// Nothing is on its way to the batches that are open now.
    Flush,
    /// From now on, open batches wait for no more input.
    FlushAlways,
    /// From now on, messages go back rather than wait for a rate limit.
    StopWaitingForPermits,
    /// No output will come unless the stream's reader hands one back.
    EndStream,
    /// The steps start nothing more, and abandon what waits.
    Cancel,
    /// The pipeline has ended. Outputs that still wait are dropped.
    End,
}

/// What the nodes have reported.
#[derive(Default)]
pub(crate) struct Snapshot {
    pub(crate) steps: Vec<StepStats>,
    pub(crate) flattens: Vec<FlattenStats>,
    /// By index.
    pub(crate) batchers: BTreeMap<usize, BatcherStats>,
    /// Messages that wait for their parts.
    pub(crate) in_parts: usize,
    /// Messages whose parts have ended, and that are with the failure handler or wait for a delay.
    pub(crate) with_policy: usize,
    pub(crate) awaiting_turn: usize,
    pub(crate) stream: Option<StreamLoad>,
    /// When work last got on without a message being settled.
    pub(crate) last_progress: Option<Instant>,
    /// For health.
    pub(crate) notes: Vec<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct StreamLoad {
    pub(crate) unread: usize,
    pub(crate) capacity: usize,
}

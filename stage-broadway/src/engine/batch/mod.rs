//! One batcher: its open batches, its closed ones and their handlers.
//!
//! The batcher's `task` takes outputs from its inbox, and `grouping` cuts them into batches by their
//! `keys`. A `closed` batch waits in the `backlog` for the `turns` of its order keys, and is then
//! among the `calls` of the `handler`. An `attempt` may search it, and `failures` sorts out what has
//! not succeeded. All batches share
//! a `context`, and the handle has the `control`. `item_keys` numbers a batcher's own order keys.

mod attempt;
mod backlog;
mod calls;
mod closed;
mod context;
mod control;
mod failures;
mod grouping;
mod handler;
mod item_keys;
mod keys;
mod task;
mod turns;

pub(super) use control::BatcherControl;
pub(crate) use handler::RunBatchHandler;
pub(crate) use keys::KeyTable;
pub(super) use task::start_batcher;

use super::job::Filter;
use crate::retry::Classifier;
use grouping::Rules;

/// Gives the hash of an item's order key in its batcher.
type ItemOrderKey<U> = Box<dyn Fn(&U) -> u64 + Send>;

/// The user's code for one batcher.
pub(crate) struct BatcherPlan<U> {
    pub(crate) handler: Box<dyn RunBatchHandler<U>>,
    pub(crate) when: Option<Filter<U>>,
    pub(crate) order_key: Option<ItemOrderKey<U>>,
    pub(crate) classifier: Classifier,
    pub(crate) rules: Rules<U>,
}

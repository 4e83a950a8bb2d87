//! One batcher: its open batches, its closed ones and their handlers.
//!
//! The batcher's `task` takes outputs from its inbox, and `grouping` cuts them into batches. A
//! closed batch waits for a free `handler` and for its keys' `turns`, and then makes an `attempt`.

mod attempt;
mod grouping;
mod handler;
mod task;
mod turns;

pub(crate) use grouping::KeyTable;
pub(crate) use handler::RunBatchHandler;
pub(super) use task::{BatcherControl, start_batcher};

use super::job::Filter;
use crate::retry::Classifier;
use grouping::Rules;

/// The user's code for one batcher.
pub(crate) struct BatcherPlan<U> {
    pub(crate) handler: Box<dyn RunBatchHandler<U>>,
    pub(crate) when: Option<Filter<U>>,
    pub(crate) classifier: Classifier,
    pub(crate) rules: Rules<U>,
}

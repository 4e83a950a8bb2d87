//! Asks the sources for messages, and owns the budget.
//!
//! `source` starts the producers, and `task` asks each for its share of the room and tags what it
//! delivers. `budget` counts what is in flight against the `limits`, and each step has a `quota` of
//! it. `order` knows the live order keys. `inlet` is the handles' side: pause, stop and push.

mod budget;
mod inlet;
mod keys;
mod limits;
mod order;
mod quota;
mod source;
mod task;

pub(super) use budget::{Budget, EarlyClose, Usage};
pub(super) use inlet::{Inlet, Mode};
pub(super) use order::Order;
pub(super) use quota::Quota;
pub(crate) use source::SourcePlan;
pub(super) use source::{Closing, start_sources};
pub(super) use task::{Inspect, Intake};

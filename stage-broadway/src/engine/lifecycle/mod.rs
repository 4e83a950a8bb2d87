//! A pipeline as a whole.
//!
//! `start` checks a `plan` and connects the parts. Handles control them through `running`, which
//! also gathers their `stats`. The `supervisor` takes them through a stop, which a `signal` may ask
//! for.

mod plan;
mod running;
mod signal;
mod start;
mod stats;
mod supervisor;

pub(crate) use plan::Plan;
pub(crate) use running::Running;
pub(crate) use start::start;

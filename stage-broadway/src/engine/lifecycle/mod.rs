//! A pipeline as a whole.
//!
//! `start` checks a `plan`, and has the `assembly` connect the links of its `chain`. Handles control
//! those through `running`, which also gathers their `stats` and finds the `bottleneck`.
//! The `monitor` watches over failing messages, and the `supervisor` takes all through a stop, which a
//! `signal` may ask for.

mod assembly;
mod bottleneck;
mod chain;
mod gauges;
mod monitor;
mod plan;
mod running;
mod signal;
mod start;
mod stats;
mod supervisor;

pub(crate) use chain::Chain;
pub(crate) use plan::Plan;
pub(crate) use running::Running;
pub(crate) use start::{start, start_stream};

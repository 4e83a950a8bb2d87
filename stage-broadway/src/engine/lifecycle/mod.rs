//! A pipeline as a whole. Nothing else knows all of its nodes.
//!
//! | File | Job |
//! |---|---|
//! | `plan`, `chain`, `assembly`, `start` | what was declared; its typed links; starting and connecting them |
//! | `sizing` | gives every room its capacity, from the settings in force |
//! | `running`, `controls` | what the handles see |
//! | `stats`, `bottleneck`, `gauges` | gathered from the nodes, one after the other |
//! | `monitor`, `flusher` | watch over failing messages and stalls; over input that is as good as ended |
//! | `supervisor`, `signal` | takes all through a stop, which a signal may ask for |
//!
//! # Invariants
//!
//! - A stop only ends the input. Each node closes the next when it has drained.
//! - The handles keep none of the user's handlers, so those are dropped when the pipeline ends.
//!
//! The lock of the settings comes before that of the sizing, and both before any node's.

mod assembly;
mod bottleneck;
mod chain;
mod controls;
mod flusher;
mod gauges;
mod monitor;
mod plan;
mod running;
mod signal;
mod sizing;
mod start;
mod stats;
mod supervisor;

pub(crate) use chain::Chain;
pub(crate) use plan::Plan;
pub(crate) use running::Running;
pub(crate) use start::{start, start_stream};

//! The running pipeline: a chain of parts, each with its own state and its own lock or task.
//!
//! ```text
//! intake → step → step → … → batch → settle
//!    ↑                                  │
//!    └────────────── room ──────────────┘
//! ```
//!
//! Imports point one way: `lifecycle` uses `step` and `batch`, those use `settle`, and all use
//! `intake`, which has the budget. The files beside the folders are what any part may use.
//!
//! No handler runs under a lock, and tasks are woken after it is released.

mod alarm;
mod batch;
mod blocking;
mod inbox;
mod inline;
mod intake;
mod job;
mod lifecycle;
mod meters;
mod settle;
mod step;
mod stop;
mod tasks;
mod wiring;

pub(crate) use batch::{BatcherPlan, KeyTable, RunBatchHandler};
pub(crate) use blocking::Blocking;
pub(crate) use intake::SourcePlan;
pub(crate) use lifecycle::{Plan, Running, start};
pub(crate) use step::{Chain, RunProcessor};

/// A handler that runs on the async threads, as opposed to a [`Blocking`] one.
pub(crate) struct Async<H>(pub(crate) H);

//! The running pipeline: a chain of parts, each with its own state and its own lock or task.
//!
//! ```text
//! intake → step → step → … → batch → settle
//!    ↑                                  │
//!    └────────────── room ──────────────┘
//! ```
//!
//! Imports point one way: `lifecycle` uses `step`, `parts` and `batch`, those use `settle`, and all
//! use `intake`, which has the budget, and `policy`, which says what follows a failure.
//! The files beside the folders are what any part may use.
//!
//! No handler runs under a lock, and tasks are woken after it is released.

mod alarm;
mod batch;
mod blocking;
mod changes;
mod exit;
mod inbox;
mod inline;
mod intake;
mod job;
mod lifecycle;
mod meters;
mod output;
mod parts;
mod policy;
mod regulator;
#[cfg(feature = "tower")]
pub(crate) mod service;
mod settle;
mod stateful;
mod step;
mod stop;
mod tasks;
mod wiring;

pub(crate) use batch::{BatcherPlan, KeyTable, RunBatchHandler};
pub(crate) use blocking::Blocking;
pub(crate) use intake::SourcePlan;
pub(crate) use lifecycle::{Chain, Plan, Running, start, start_stream};
pub(crate) use parts::Reader;
pub(crate) use policy::{Diagnosis, Remedies};
pub(crate) use stateful::Stateful;
pub(crate) use step::{Passes, Returned, RunProcessor, Updated};

/// A handler that runs on the async threads, as opposed to a [`Blocking`] one.
pub(crate) struct Async<H>(pub(crate) H);

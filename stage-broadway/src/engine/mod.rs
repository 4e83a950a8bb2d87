//! The running pipeline: one [`State`](state::State) behind a lock, and thin tasks around it.
//!
//! A message travels `source` → `intake` → `prepare` → `worker` → `collector` → `batch_run` →
//! `settler`, by way of `failure` if it fails. No user code runs under the lock.

mod alarm;
mod batch_run;
mod blocking;
mod chore;
mod collector;
mod control;
mod failure;
mod intake;
mod launch;
mod lookout;
mod meters;
mod observe;
mod pace;
mod prepare;
mod settler;
mod shared;
mod signal;
mod source;
mod state;
mod step;
mod supervisor;
mod worker;

pub(crate) use batch_run::DynBatchHandler;
pub(crate) use blocking::Blocking;
pub(crate) use control::{Control, Running};
pub(crate) use launch::{Inflow, launch};
pub(crate) use source::SourcePlan;
pub(crate) use state::{KeyTable, Rules};
pub(crate) use step::{Async, Staff};

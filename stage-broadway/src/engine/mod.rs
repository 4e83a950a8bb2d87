//! The running pipeline: one [`State`](state::State) behind a lock, and thin tasks around it.
//!
//! A message travels `source` → `intake` → `prepare` → `worker` → `collector` → `batch_run` →
//! `settler`, by way of `give_up` if it fails. No user code runs under the lock.

mod alarm;
mod attempt;
mod batch_run;
mod blocking;
mod chore;
mod collector;
mod control;
mod declaration;
mod discard;
mod give_up;
mod handlers;
mod intake;
mod launch;
mod lookout;
mod meters;
mod observe;
mod pace;
mod prepare;
mod running;
mod settler;
mod shared;
mod signal;
mod site;
mod source;
mod state;
mod supervisor;
mod worker;

pub(crate) use blocking::Blocking;
pub(crate) use control::Control;
pub(crate) use declaration::{BatcherPlan, Declaration};
use discard::discard;
pub(crate) use handlers::{Async, RunBatchHandler};
pub(crate) use launch::launch;
pub(crate) use running::Running;
use site::Filter;
pub(crate) use source::SourcePlan;
pub(crate) use state::{KeyTable, Rules};

pub(crate) use worker::Staff;

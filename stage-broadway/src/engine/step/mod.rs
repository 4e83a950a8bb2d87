//! One step: its queue, keys, retries, rate limit and workers.
//!
//! Messages wait in the `queue`, each as an `item`, and its `schedule` says which may start. A
//! `worker` takes a `run` of them, as long as the `timing` of the last allows, and makes a `call`
//! of the `handler` on each. Its `report` passes the results to the step's output, unless there is
//! an `exception`. `workers` counts who is busy or idle. The step's own `task` spawns workers and keeps the timers. `prepare` may
//! come before the first step, and keeps its keys in `lines`.

mod call;
mod exception;
mod handler;
mod item;
mod lines;
mod prepare;
mod queue;
mod report;
mod run;
mod schedule;
mod task;
mod timing;
mod worker;
mod workers;

pub(crate) use handler::RunProcessor;
pub(super) use handler::message_in;
pub(super) use item::{Item, Later};
pub(crate) use item::{Passes, Returned, Updated};
pub(super) use prepare::{PrepareHook, Prepared, prepare};
pub(super) use queue::StepControl;
pub(super) use task::{Place, start_step};

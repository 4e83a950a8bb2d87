//! One step: its queue, keys, retries, rate limit and workers.
//!
//! | File | Job |
//! |---|---|
//! | `task` | the step's own task, which spawns the workers and keeps the timers |
//! | `context` | what those share |
//! | `queue`, `state` | the lock over all messages that no worker has, and all idle workers |
//! | `schedule`, `workers` | which messages may start; who is busy, scheduled or idle |
//! | `worker`, `call`, `exception` | calls the handler, and sees to a message that does not succeed |
//! | `item`, `run`, `timing` | a message as the step holds it; those that a worker takes at once; how many |
//! | `reporter`, `report` | passes the results on, and then tells the queue |
//! | `watchdog` | takes the rest of a run from a worker whose thread is blocked |
//! | `prepare`, `cohorts` | the hook before the first step, and the messages that wait for it |
//!
//! # Invariants
//!
//! - While a message is ready and the concurrency allows, a worker is scheduled for it.
//! - A run is not a claim. With several threads, the watchdog is awake or woken while one is under way.
//! - The next node has a message before its key is released here.
//!
//! A run's lock may be taken under the queue's, and never the other way round.

mod call;
mod cohorts;
mod context;
mod exception;
mod item;
mod prepare;
mod queue;
mod report;
mod reporter;
mod run;
mod schedule;
mod state;
mod task;
mod timing;
mod watchdog;
mod worker;
mod workers;

pub(crate) use context::Place;
pub(crate) use item::{Item, Later, Passes, Returned, Updated};
pub(crate) use prepare::{PrepareHook, prepare};
pub(crate) use task::start_step;

//! One batcher: its open batches, its closed ones and their handlers.
//!
//! | File | Job |
//! |---|---|
//! | `plan`, `context`, `control` | the user's code; what all batches share; the handle's side |
//! | `task` | takes outputs from the inbox, and starts each batch when its turn has come |
//! | `grouping`, `keys` | cuts outputs into batches, by their batch keys |
//! | `early_close` | tells the rooms what it holds, and finds when open batches cannot grow |
//! | `closed`, `backlog`, `turns` | a closed batch; those that wait; which order keys are free |
//! | `calls`, `attempt`, `failures` | the running batches; one try, with its search; what has not succeeded |
//!
//! # Invariants
//!
//! - An item starts only when no earlier one of its order key is running, waiting or with the policy.
//! - A batch that is due closes only when it can start, so it fills for as long as it would wait.
//! - The work for one batch does not depend on how many others wait.
//!
//! All of its state is its task's own, so it has no lock but those of its inbox and its stats.

mod attempt;
mod backlog;
mod calls;
mod closed;
mod context;
mod control;
mod early_close;
mod failures;
mod grouping;
mod keys;
mod plan;
mod task;
mod turns;

pub(crate) use keys::BatchKeys;
pub(crate) use plan::BatcherPlan;
pub(crate) use task::start_batcher;

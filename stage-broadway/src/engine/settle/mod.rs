//! The end of every message's way.
//!
//! One that has failed for good is first shown to the `failure` handler. Each then joins its
//! source's `queue`. That source's `settler` tells it, and only then returns the room to the intake.

mod failure;
mod queue;
mod settler;

pub(super) use failure::{FailureFn, FailureHandler};
pub(super) use queue::{Held, Settle};
pub(super) use settler::{SettleMeters, run_settler};

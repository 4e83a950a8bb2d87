//! The end of every message's way.
//!
//! Steps and batchers leave what they are done with at an `Exit`. Parts go to the `join`, where
//! their `wholes` wait for them. One whose part has failed is judged there.
//! Each then enters its source's `queue`. That source's `settler` tells it, and only then
//! returns the room to the intake.

mod failed_parts;
mod join;
mod queue;
mod settler;
mod wholes;

pub(super) use join::{Join, PartCounter};
pub(super) use queue::Settle;
pub(super) use settler::{SettleMeters, run_settler};

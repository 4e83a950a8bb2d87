//! Both ends of a message's way: asking the sources, and telling them what became of it.
//!
//! | File | Job |
//! |---|---|
//! | `producers` | starts the sources, and controls them |
//! | `intake` | the task that asks them for what the budget offers, and takes in what they deliver |
//! | `asks`, `pace`, `woken` | whose turn it is and what each owes; how far to fetch ahead; who has news |
//! | `weighed`, `admission` | what waits to fit the budget by weight; tagging, and the way to the first step |
//! | `inlet` | the handles' side: pause, stop and push |
//! | `settle`, `settler` | each source's queue of finished messages, and the task that empties it |
//!
//! # Invariants
//!
//! - A round of the intake looks only at the sources that are in line, so an idle one costs nothing.
//! - A source that is not in line owes messages, and its delivery puts it there.
//! - A message keeps its place in the budget until its source has been told.
//!
//! The budget's lock may be taken under the inlet's. Those of `order` and a source's queue may be
//! taken under the lock for concluding.

mod admission;
mod asks;
mod inlet;
mod intake;
mod pace;
mod producers;
mod settle;
mod settler;
mod weighed;
mod woken;

pub(crate) use admission::Inspect;
pub(crate) use inlet::{Inlet, Mode};
pub(crate) use intake::Intake;
pub(crate) use producers::{Closing, SourcePlan, start_sources};
pub(crate) use settle::Settle;
pub(crate) use settler::{SettleMeters, run_settler};

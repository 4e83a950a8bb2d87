//! Asks the sources for messages, and owns the budget.
//!
//! `source` starts the producers, and `task` asks each for its part of the room. What they deliver
//! is `weighed` if need be, and `admission` tags it. `inlet` is the handles' side: pause, stop and
//! push. A source that has other consumers is asked only for idle workers and its `lookahead`.
//!
//! `budget` keeps the `counts` of what is in flight against the `limits`. Each source has one of the
//! `shares` of that, and each step a `quota`. `early_close` tells batchers when there is no room.
//!
//! `order` knows the live order `keys`, and the `recall` of each whose message has gone back.

mod admission;
mod budget;
mod counts;
mod early_close;
mod inlet;
mod keys;
mod limits;
mod lookahead;
mod order;
mod quota;
mod recall;
mod shares;
mod source;
mod task;
mod weighed;

pub(super) use admission::Inspect;
pub(super) use budget::{Budget, Leaving};
pub(super) use early_close::{EarlyClose, Holdings};
pub(super) use inlet::{Inlet, Mode};
pub(super) use order::Order;
pub(super) use quota::Quota;
pub(crate) use source::SourcePlan;
pub(super) use source::{Closing, start_sources};
pub(super) use task::Intake;

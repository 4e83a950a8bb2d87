//! Back-pressure: who has room for how many messages.
//!
//! | File | Owner | Holds up |
//! |---|---|---|
//! | `budget`, `offer` | the intake | the sources |
//! | `part_room` | each flatten | its own drawing of parts |
//! | `quota` | each step, flatten and the stream | the node before it |
//!
//! The first two are made of the `Room`s of `places`, which has the one rule of fairness. Each has a
//! `level`, where batchers say what they hold and see whether their batches can grow. `congestion`
//! has what any node publishes for those before it, and `ledger` the counts for stats.
//!
//! # Invariants
//!
//! - Only its owner takes places in a room, so what it was offered holds without the lock.
//! - A message or part enters the next room before it leaves the last.
//! - Whoever frees a place wakes the owner, if that has asked and could use it.
//!
//! No lock is taken under one of this module, and none of the user's code runs there.

mod budget;
mod congestion;
mod ledger;
mod level;
mod offer;
mod part_room;
mod places;
mod quota;

pub(crate) use budget::{Budget, Leaving};
pub(crate) use congestion::Congestion;
pub(crate) use level::{Holdings, Interest, SharedRoom, Shortage, Update};
pub(crate) use offer::{Allowance, Capacities, Offer};
pub(crate) use part_room::PartRoom;
pub(crate) use quota::Quota;

//! The running pipeline: a chain of nodes, each with its own state and its own lock or task.
//!
//! ```text
//! source ─▶ step ─▶ step ─▶ split ─▶ batch ─▶ source
//! (intake)                                    (settler)
//! ```
//!
//! | Layer | Folders |
//! |---|---|
//! | knows the whole pipeline | `lifecycle` |
//! | the nodes, which know only their neighbours | `source`, `step`, `batch`, `split` |
//! | what every node is given, and how it is controlled | `wiring`, `node` |
//! | rules that nodes share | `room`, `order`, `policy`, `handler` |
//! | what travels, and how one node wakes the next | `link`, `meters` |
//!
//! Imports point down this table, and no files import each other in a circle.
//!
//! # Invariants
//!
//! - A message is in one node's care at a time, and leaves it for the next node or for an `Exit`. A
//!   node that is cancelled abandons its messages to that exit, so each is settled once.
//! - No node waits to pass a message on. Back-pressure limits which messages may *start*.
//! - No handler runs under a lock, and tasks are woken after it is released.
//!
//! # Lock order
//!
//! A node's lock comes first. Under it may be taken the join's, and under either, one of `room`,
//! `order`, `policy` or `link`. Nothing is taken under those.

mod batch;
mod handler;
mod lifecycle;
mod link;
mod meters;
mod node;
mod order;
mod policy;
mod room;
mod source;
mod split;
mod step;
mod wiring;

pub(crate) use batch::{BatchKeys, BatcherPlan};
#[cfg(feature = "tower")]
pub(crate) use handler::service::SharedService;
pub(crate) use handler::{Async, Blocking, BoxedHandler, Handler, Stateful};
pub(crate) use lifecycle::{Chain, Plan, Running, start, start_stream};
pub(crate) use policy::Diagnosis;
pub(crate) use source::SourcePlan;
pub(crate) use split::Reader;
pub(crate) use step::{Passes, Returned, Updated};

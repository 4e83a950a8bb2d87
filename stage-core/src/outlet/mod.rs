//! The emitting side of a stage, and the consumers' ends of the subscriptions to it.
//!
//! `Exchange` is the state machine, `Hub` the lock around it. Handles change it directly, not
//! through the stage's task, which is why control never waits for a callback.

mod exchange;
mod handle;
mod hub;
mod inbox;
mod reach;
mod stream;

pub(crate) use exchange::{AnyDispatcher, BufferPolicy, Exchange};
pub use handle::Outlet;
pub(crate) use hub::{DiscardHook, Hub};
pub use inbox::Inbox;
pub(crate) use reach::Reach;
pub use stream::EventStream;

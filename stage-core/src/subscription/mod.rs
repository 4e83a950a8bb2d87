//! A subscription as its consumer sees it: what it asks for, its handle, and how it ends.

mod handle;
mod options;
mod reason;

pub(crate) use handle::Link;
pub use handle::{Ending, Subscription, SubscriptionId};
pub use options::{CancelMode, Demand, SubscribeOptions};
pub use reason::CancelReason;

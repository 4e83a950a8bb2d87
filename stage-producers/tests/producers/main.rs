//! The producers and queues that need no broker, through the public API.

mod abandoned;
mod blocking_queue;
mod channel;
mod destructors;
#[cfg(feature = "durable")]
mod durable;
#[cfg(feature = "durable")]
mod durable_file;
mod fixtures;
mod kept_waiters;
mod lines;
mod pulling;
mod work_queue;

//! The producers and queues that need no broker, through the public API.

mod blocking_queue;
mod channel;
#[cfg(feature = "durable")]
mod durable;
#[cfg(feature = "durable")]
mod durable_file;
mod fixtures;
mod lines;
mod pulling;
mod work_queue;

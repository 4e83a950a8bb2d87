//! The producers and queues that need no broker, through the public API.

mod abandoned;
mod blocking_queue;
mod channel;
mod destructors;
#[cfg(feature = "durable")]
mod durable;
#[cfg(feature = "durable")]
mod durable_backup;
#[cfg(feature = "durable")]
mod durable_crash;
#[cfg(feature = "durable")]
mod durable_delay;
#[cfg(feature = "durable")]
mod durable_file;
#[cfg(feature = "durable")]
mod durable_fixtures;
#[cfg(feature = "durable")]
mod durable_json;
#[cfg(feature = "durable")]
mod durable_model;
#[cfg(feature = "durable")]
mod durable_space;
mod failures;
mod fixtures;
mod kept_waiters;
mod lines;
mod pulling;
mod tail;
mod work_queue;

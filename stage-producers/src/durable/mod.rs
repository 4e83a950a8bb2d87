//! A queue on disk, which lets a pipeline survive a crash with no broker: [`DurableQueue`].
//! Needs the feature `durable`.

// The `durable_queue` and its `producer` send requests to the `writer`, a thread that opens the
// `file` and runs the statements of `table`. Both `take` items, each as a `delivery`. Pushers wait
// for room at the `turnstile`.

mod delivery;
mod durable_queue;
mod error;
mod file;
mod producer;
mod table;
mod take;
mod turnstile;
mod writer;

pub use delivery::Delivery;
pub use durable_queue::{DurableQueue, SetAside};
pub use error::{DurableError, DurableErrorKind, DurablePushError};
pub use producer::DurableProducer;

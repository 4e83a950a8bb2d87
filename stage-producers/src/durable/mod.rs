//! A queue on disk, which lets a pipeline survive a crash with no broker: [`DurableQueue`].
//! Needs the feature `durable`.

mod durable_queue;
mod error;
mod file;
mod producer;
mod table;
mod turnstile;
mod writer;

pub use durable_queue::{DurableQueue, SetAside};
pub use error::{DurableError, DurableErrorKind, DurablePushError};
pub use producer::{Delivery, DurableProducer};

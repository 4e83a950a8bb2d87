//! A queue on disk, which lets a pipeline survive a crash with no broker: [`DurableQueue`].
//! Needs the feature `durable`.

// The `durable_queue` and its `producer` send each `request` through the `writer` to the `worker`, a
// thread that runs it against the `items` in a transaction of the `storage`. A push makes `json` of
// its item, and waits for room among the `pushers`. A pop or a producer does a `take`, and gets each
// item as a `delivery`.

mod delivery;
mod durable_queue;
mod error;
mod items;
mod json;
mod producer;
mod pushers;
mod request;
mod storage;
mod take;
mod worker;
mod writer;

pub use delivery::Delivery;
pub use durable_queue::{DurableQueue, SetAside};
pub use error::{DurableError, DurableErrorKind, DurablePushError};
pub use producer::DurableProducer;

//! A stage: the traits that users implement, and the task that calls them.
//!
//! `builder` starts `supervise`, which runs `driver` and restarts it. Handles reach the task
//! through `control` and `mailbox`.

mod builder;
mod context;
mod control;
mod driver;
mod emitter;
mod events;
mod handle;
mod inputs;
mod mailbox;
mod restart;
pub mod role;
mod stats;
mod supervise;
mod timers;
mod traits;

pub use builder::{
    Embedding, StageBuilder, consumer, consumer_from, producer, producer_consumer,
    producer_consumer_from, producer_from,
};
pub use context::{Share, StageContext};
pub(crate) use control::{Control, Notice, Reach};
pub use emitter::Emitter;
pub(crate) use emitter::Sink;
pub use events::Events;
pub use handle::{Stage, StageHandle};
pub use restart::Restart;
pub use stats::{StageStats, Status};
pub use traits::{Consumer, Flow, Producer, ProducerConsumer};

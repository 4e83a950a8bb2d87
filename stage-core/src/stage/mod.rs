//! A stage: the traits that users implement, and the task that calls them.
//!
//! `builder` starts `supervise`, which runs `driver` and restarts it. Handles reach the task
//! through `Control` and `mailbox`.

mod builder;
mod context;

mod driver;
mod embedding;
mod emitter;
mod events;
mod handle;
mod inputs;
mod mailbox;
mod map;
pub mod role;

mod ready;
mod supervise;
mod timers;
mod traits;

pub use builder::{
    StageBuilder, consumer, consumer_from, producer, producer_consumer, producer_consumer_from,
    producer_from,
};
pub use context::StageContext;
pub use embedding::Embedding;
pub use emitter::Emitter;

pub use events::Events;
pub use handle::{Stage, StageHandle};
pub use map::Map;
pub use traits::{Consumer, Flow, Producer, ProducerConsumer};

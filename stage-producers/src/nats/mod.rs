//! A producer of the messages of a NATS JetStream consumer, [`Nats`], and a [`publisher()`].
//! Needs the feature `nats`.

// The `receiver` is a task. It opens the `consumer`, `pulls` what is demanded, and puts that in the
// `inbox`, where the `producer` takes it. A message is then `held`, and the `link` reports progress
// for it, until the `settler` sends its reply.

mod caution;
mod connection;
mod consumer;
mod dead_letters;
mod delivery;
mod endpoint;
mod held;
mod inbox;
mod link;
mod options;
mod plan;
mod producer;
mod publisher;
mod pulls;
mod receiver;
mod settler;
mod subject;
mod unreadable;

pub use delivery::Delivery;
pub use options::Options;
pub use producer::Nats;
pub use publisher::publisher;

//! A producer of the messages of a RabbitMQ queue: [`RabbitMq`], and a [`publisher`].
//! Needs the feature `rabbitmq`.

// Behind the producer a `feed` task connects a `client`, again and again if need be. A `session`
// decides how that consumes, through a `subscription` on one channel. Its deliveries wait in a
// buffer until there is demand, and are settled by its `acks`. On a `stream`, their offsets are kept.
//
// Under the client, the `transport` takes deliveries out of the `frames`, and hands them over as
// `inbound`.

mod acks;
mod address;
mod client;
mod connection;
mod delivery;
mod envelope;
mod feed;
mod frames;
mod inbound;
mod options;
mod origin;
mod outgoing;
mod plan;
mod producer;
mod publisher;
mod session;
mod stream;
mod subscription;
mod tags;
mod tls;
mod topology;
mod transport;
mod value;

pub use connection::Connection;
pub use delivery::Delivery;
/// The AMQP client, whose channel [`RabbitMq::after_connect`] gives.
pub use lapin;
pub use options::Options;
pub use producer::RabbitMq;
pub use publisher::publisher;
pub use topology::{Binding, Consume, Declare};
pub use value::{Table, Value};

//! A producer of the messages of a RabbitMQ queue: [`RabbitMq`].
//! Needs the feature `rabbitmq`.

// Behind the producer a `feed` task connects, again and again if need be. Each `session` is one
// channel, whose deliveries wait in a buffer until there is demand, and are settled by its `acks`.

mod acks;
mod connection;
mod delivery;
mod feed;
mod options;
mod plan;
mod producer;
mod session;
mod tags;
mod topology;
mod value;

pub use connection::Connection;
pub use delivery::Delivery;
/// The AMQP client, whose channel [`RabbitMq::after_connect`] gives.
pub use lapin;
pub use options::Options;
pub use producer::RabbitMq;
pub use topology::{Binding, Consume, Declare};
pub use value::{Table, Value};

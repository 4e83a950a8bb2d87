//! The RabbitMQ producer against a real broker, which `scripts/test` starts.

mod faults;
mod fixtures;
mod node;
mod options;
mod proxy;
mod settling;

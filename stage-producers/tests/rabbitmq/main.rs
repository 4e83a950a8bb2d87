//! The RabbitMQ producer against a real broker, which `scripts/test` starts.

mod bystanders;
mod envelopes;
mod failures;
mod faults;
mod fixtures;
mod handover;
mod node;
mod options;
mod pausing;
mod proxy;
mod publishing;
mod settling;
mod streams;
#[path = "../support/mod.rs"]
mod support;

//! The Kafka producer against a real broker, which `scripts/test` starts.

mod commits;
mod failures;
mod fixtures;
mod job;
mod letters;
mod mock;
mod node;
mod options;
mod publishing;
mod rebalances;
mod records;
#[path = "../support/mod.rs"]
mod support;
mod wire;

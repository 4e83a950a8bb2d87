//! The examples, run as the programs they are, and the manual's table of settings.

#[cfg(any(feature = "rabbitmq", feature = "sqs"))]
mod brokers;
mod durable_queue;
mod fixtures;
mod ingest;
#[cfg(feature = "metrics")]
mod metrics;
mod small;

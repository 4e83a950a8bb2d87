//! The examples, run as the programs they are; the manual's table of settings; the snapshot of names.

#[cfg(any(
    feature = "kafka",
    feature = "nats",
    feature = "rabbitmq",
    feature = "redis",
    feature = "sqs"
))]
mod brokers;
mod durable_queue;
mod fixtures;
mod ingest;
mod ingest_follow;
mod ingest_lines;
#[cfg(feature = "metrics")]
mod metrics;
mod names;
#[cfg(all(feature = "rabbitmq", feature = "redis"))]
mod relay;
mod settings_table;
mod small;

//! What the sources and publishers of all brokers are made of.
#![cfg_attr(
    not(all(
        feature = "kafka",
        feature = "nats",
        feature = "rabbitmq",
        feature = "redis",
        feature = "sqs"
    )),
    allow(dead_code, unused_imports, unused_macros, reason = "each broker uses some of it")
)]

pub(crate) mod batcher;
pub(crate) mod options;
pub(crate) mod prefetch;
pub(crate) mod reconnect;
pub(crate) mod renewal;
pub(crate) mod round_trip;
pub(crate) mod status;

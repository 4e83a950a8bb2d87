//! What every acknowledging source and every publisher must do, against real brokers.
//!
//! Each source has a file that implements [`Source`](source::Source), and says there where its broker
//! differs. `contract!` then makes its tests.

#[macro_use]
mod source;

mod deliveries;
mod durable;
mod failing;
mod faults;
mod kafka;
mod nats;
mod proxy;
mod publishing;
mod rabbitmq;
mod redis;
mod settling;
mod sharing;
mod sqs;
#[path = "../support/mod.rs"]
mod support;

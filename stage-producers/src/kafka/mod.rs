//! A producer of the records of Kafka topics: [`Kafka`], and a [`publisher`].
//! Needs the feature `kafka`.

// A thread keeps the membership of the `group`, and changes the `assignment`. Each partition has a
// `reader`, which takes its records from the client a `chunk` at a time, and a `partition` that says
// which record may go next. Settling changes that through `acks`, and may write `dead_letters`.
// Another thread does the `upkeep`: it makes the `commits`, with their `metadata`, and keeps the
// `status`.

mod acks;
mod assignment;
mod chunk;
mod commits;
mod config;
mod dead_letters;
mod delivery;
mod group;
mod metadata;
mod options;
mod partition;
mod pauses;
mod plan;
mod producer;
mod properties;
mod publisher;
mod reader;
mod status;
mod upkeep;
mod writer;

pub use delivery::Delivery;
pub use options::{Options, Order, SaslMechanism, Start};
pub use producer::Kafka;
pub use publisher::publisher;

//! A producer of the messages of an Amazon SQS queue: [`Sqs`].
//! Needs the feature `sqs`.

// The producer `receive`s on demand from a `queue`. Each message then has a `hold`, which keeps it
// invisible until its `settler` ends that. Both send their requests in batches, by `courier`.

mod api;
mod courier;
mod delivery;
mod hold;
mod options;
mod plan;
mod producer;
mod queue;
mod settler;
mod trouble;
mod window;

/// The SDK, whose client [`Sqs::client`] takes.
pub use aws_sdk_sqs;
pub use delivery::{Attribute, Delivery};
pub use options::Options;
pub use producer::Sqs;

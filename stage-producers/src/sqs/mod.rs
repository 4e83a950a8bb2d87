//! A producer of the messages of an Amazon SQS queue: [`Sqs`], and a [`publisher`].
//! Needs the feature `sqs`.

// The `receiver` polls a `queue` on demand, and takes what the polls bring from its `inbox`. Each
// message has a `hold`, which keeps it invisible until the `settler` ends that.

mod api;
mod clients;
mod dead_letters;
mod delivery;
mod error;
mod hold;
mod holder;
mod host;
mod inbox;
mod options;
mod plan;
mod producer;
mod publisher;
mod queue;
mod receiver;
mod redrive;
mod settler;
mod window;

/// The SDK, whose client [`Sqs::client`] takes.
pub use aws_sdk_sqs;
pub use delivery::{Attribute, Delivery};
pub use options::Options;
pub use producer::Sqs;
pub use publisher::{publisher, publisher_with_client};

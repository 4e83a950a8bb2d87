//! Producers and queues for Stage. Each feeds plain stages and pipelines alike.
//!
//! ```
//! use futures::TryStreamExt;
//! use stage_core::Demand;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (sender, producer) = stage_producers::channel(16);
//! let stage = stage_core::producer(producer).start().await?;
//! sender.send("hello").await?;
//! drop(sender);
//! let all: Vec<&str> = stage.stream(Demand::default())?.try_collect().await?;
//! assert_eq!(all, ["hello"]);
//! # Ok(())
//! # }
//! ```
//!
//! | Events come from | Use | Feature |
//! |---|---|---|
//! | an iterator or a stream | [`iter`], [`stream`] | |
//! | a file, standard input or a reader | [`lines`] | |
//! | a file that grows, with a checkpoint | [`tail()`] | |
//! | other tasks of the application | [`channel()`] | |
//! | a function that fetches some | [`poll`] | |
//! | a queue in memory | [`BlockingQueue`] | |
//! | a queue on disk | `durable::DurableQueue` | `durable` |
//! | Kafka | `kafka::Kafka` | `kafka` |
//! | NATS JetStream | `nats::Nats` | `nats` |
//! | RabbitMQ | `rabbitmq::RabbitMq` | `rabbitmq` |
//! | Redis Streams | `redis::Redis` | `redis` |
//! | Amazon SQS | `sqs::Sqs` | `sqs` |
//!
//! Each broker also has a `publisher`, which the module `publish` describes.
//!
//! To run jobs on a pool of workers with no pipeline around them, see [`WorkQueue`].
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "publish")]
mod broker;
pub mod channel;
#[cfg(feature = "durable")]
pub mod durable;
mod iter;
#[cfg(feature = "kafka")]
pub mod kafka;
mod lines;
#[cfg(any(feature = "durable", feature = "publish"))]
#[allow(dead_code, reason = "not every feature that may have it uses it")]
mod log_limit;
#[cfg(feature = "nats")]
pub mod nats;
mod offsets;
mod pace;
mod policy_methods;
mod poll;
#[cfg(feature = "publish")]
pub mod publish;
pub mod queue;
#[cfg(feature = "rabbitmq")]
pub mod rabbitmq;
mod record;
#[cfg(feature = "redis")]
pub mod redis;
mod retry_lead;
#[cfg(feature = "sqs")]
pub mod sqs;
mod stream;
pub mod tail;
pub mod work;

pub use channel::channel;
pub use iter::{Iter, iter};
pub use lines::{Line, LineError, LineSource, Lines, Stdin, lines};
pub use poll::{Poller, poll};
pub use queue::BlockingQueue;
pub use record::Record;
pub use stage_core::{
    Action, Backoff, BackoffKind, Failure, FailureKind, FailurePolicy, Keep, Message, PushError,
    RateLimit, SettingError,
};
pub use stream::{FromStream, stream};
pub use tail::tail;
pub use work::WorkQueue;

/// The most that a producer emits in one call, so that its stage stays responsive.
const MAX_PER_CALL: usize = 4096;

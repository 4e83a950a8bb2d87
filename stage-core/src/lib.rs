//! Stages that exchange events on demand.
//!
//! A [`Producer`] emits events, a [`Consumer`] handles them, and a [`ProducerConsumer`] does both.
//! Each runs as one tokio task. Events flow only where they were asked for, so a slow consumer
//! slows its producer and memory stays bounded.
//!
//! ```
//! use stage_core::{Demand, Emitter, Failure, Flow, Producer};
//! use futures::TryStreamExt;
//!
//! struct Countdown(u32);
//!
//! impl Producer for Countdown {
//!     type Event = u32;
//!
//!     async fn handle_demand(&mut self, _: usize, out: &mut Emitter<u32>) -> Result<Flow, Failure> {
//!         out.push(self.0);
//!         self.0 -= 1;
//!         Ok(if self.0 == 0 { Flow::Done } else { Flow::Continue })
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let countdown = stage_core::producer(Countdown(3)).start().await?;
//! let tens = stage_core::producer_consumer(stage_core::transform_fn(|n: u32| Ok([n * 10])))
//!     .subscribe_to(&countdown, Demand::default())
//!     .start()
//!     .await?;
//! let all: Vec<u32> = tens.stream(Demand::default())?.try_collect().await?;
//! assert_eq!(all, [30, 20, 10]);
//! # Ok(())
//! # }
//! ```
//!
//! | To | See |
//! |---|---|
//! | start a stage | [`producer`], [`producer_consumer`], [`consumer`], [`StageBuilder`] |
//! | control a running one | [`StageHandle`], [`Outlet`], [`Subscription`] |
//! | choose who gets which event | [`dispatch`] |
//! | tell a source what became of its events | [`Message`], [`Acknowledger`], [`Acker`] |
//! | say what becomes of one that fails | [`FailurePolicy`], [`DeadLetters`] |
//! | write batches somewhere | [`Sink`] |
//! | run a job per event | [`WorkerPool`] |
//! | slow down or try again | [`RateLimit`], [`Throttle`], [`Backoff`], [`Restart`] |
//! | drop a value whose destructor may panic | [`contain`] |
//!
//! The feature `testing` adds the module `testing`, with probes that are driven by hand.
#![cfg_attr(docsrs, feature(doc_cfg))]

mod adapters;
mod backoff;
mod clock;
pub mod contain;
mod control;
mod dead_letters;
pub mod dispatch;
mod error;
mod failure;
#[doc(hidden)]
pub mod host;
mod isolate;
mod key;
mod log_limit;
mod message;
mod outlet;
mod policy;
mod pool;
mod rate;
mod restart;
mod sink;
mod stage;
mod subscription;
#[cfg(feature = "testing")]
pub mod testing;
mod waker;

pub use adapters::{
    Buffer, ConsumerFn, ProducerFn, SinkConsumer, Throttle, TransformFn, consumer_fn, producer_fn,
    transform_fn,
};
pub use async_trait::async_trait;
pub use backoff::{Backoff, BackoffKind};
pub use control::{PartitionStats, StageStats, Status};
pub use dead_letters::{DeadLetter, DeadLetters};
pub use dispatch::keep::Keep;
pub use error::{CallError, PushError, SettingError, StageError};
pub use failure::{Failure, FailureKind};
pub use isolate::isolate;
pub use message::{
    AckError, Acker, Acknowledger, Action, FetchMark, Lease, Message, Outcome, PendingOutcome,
    Settlement,
};
pub use outlet::{EventStream, Outlet};
pub use policy::FailurePolicy;
pub use pool::{PoolReport, WorkerPool};
pub use rate::{RateLimit, RateLimiter};
pub use restart::Restart;
pub use sink::{Sink, SinkShape};
pub use stage::{
    Consumer, Emitter, Events, Flow, Map, Producer, ProducerConsumer, Stage, StageBuilder,
    StageContext, StageHandle, consumer, consumer_from, producer, producer_consumer,
    producer_consumer_from, producer_from, role,
};
pub use subscription::{
    CancelMode, CancelReason, Demand, Ending, SubscribeOptions, Subscription, SubscriptionId,
};

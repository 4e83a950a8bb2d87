//! Concurrent pipelines with back-pressure, batching, retries and acknowledgement.
//!
//! A [`Pipeline`] takes [`Message`]s from its sources, runs each through its steps, collects
//! the outputs into batches, and then tells each message's source what became of it. It never holds
//! more messages than its budget, and settles each exactly once, through errors, panics, timeouts
//! and shutdown.
//!
//! ```
//! use stage_broadway::{Batch, Batcher, Failure, Message, Pipeline, Producer};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let pipeline = Pipeline::builder("numbers")
//!     .producer(stage_producers::iter(["1", "2", "x"]).map(Message::new))
//!     .process(async |message| message.data.parse::<u64>().map_err(Failure::permanent))
//!     .batcher(Batcher::new("print", async |batch: &mut Batch<u64>| {
//!         println!("{:?}", &batch[..]);
//!         Ok(())
//!     }))
//!     .failure_handler(async |message, failure| {
//!         eprintln!("{}: {failure}", message.data);
//!         Ok(())
//!     })
//!     .start()
//!     .await?;
//!
//! let report = pipeline.join().await?;
//! assert_eq!((report.succeeded, report.failed), (2, 1));
//! # Ok(())
//! # }
//! ```
//!
//! | To | See |
//! |---|---|
//! | declare a pipeline | [`PipelineBuilder`], [`Batcher`], [`Retry`] |
//! | get past a bad message, or an outage | [`FailurePolicy`], [`DeadLetters`], [`CircuitBreaker`] |
//! | read its outputs | [`Outputs`] |
//! | pause, resize or stop it | [`Pipeline`] |
//! | write a source | [`Producer`], [`Acknowledger`], [`Acker`] |
//! | tune it without recompiling | [`Settings`], [`SettingsLoader`] |
//! | see what it is doing | [`Stats`], [`Health`], [`FailureRecord`], [`Topology`] |
//!
//! | Feature | Adds |
//! |---|---|
//! | `metrics` | counters and histograms through the `metrics` facade |
//! | `testing` | the module `testing`, which runs a pipeline on a dummy source |
//! | `tower` | a tower `Service` as a step or a batch handler |
#![cfg_attr(docsrs, feature(doc_cfg))]

mod batch;
mod batcher;
mod builder;
mod circuit_breaker;
mod config;
mod contained;
mod engine;
mod handler;
mod outputs;
mod pipeline;
mod recent;
mod report;
mod retry;
pub mod settings;
mod stats;
#[cfg(feature = "testing")]
pub mod testing;
mod topology;

pub use batch::{Batch, Trigger};
pub use batcher::Batcher;
pub use builder::{PipelineBuilder, Unprocessed};
pub use circuit_breaker::CircuitBreaker;
pub use handler::{BatchHandler, Processor, SendFn, SendFn2, SendStateFn};
pub use outputs::{Acked, Outputs};
pub use pipeline::Pipeline;
pub use recent::{Disposition, FailureRecord};
pub use report::{PipelineError, Report};
pub use retry::{FailureClass, Retry};
pub use settings::{LoadError, Settings, SettingsLoader};
pub use stats::{BatcherStats, ConcurrencyBounds, FlattenStats, Health, Stats, Step, StepStats};
pub use topology::{Node, Topology};

pub use stage_core::{
    AckError, Acker, Acknowledger, Action, Backoff, BackoffKind, DeadLetter, DeadLetters, Emitter,
    Ending, Failure, FailureKind, FailurePolicy, Flow, Lease, Message, Outcome, Outlet,
    PartitionStats, PendingOutcome, Producer, PushError, RateLimit, Restart, SettingError, Sink,
    SinkShape, StageContext, StageError, StageStats, Status, async_trait, producer,
};

//! A queue in memory for many pushers and poppers: [`BlockingQueue`].

// The `store` holds the items and the `waiters`, and `shared` puts it behind a lock. The
// `blocking_queue`, its plain `producer`, its `acking` one and its `sink` are ways to that. A
// channel is the same queue, closed by its `ends`.

mod acking;
mod blocking_queue;
mod ends;
mod producer;
mod shared;
mod sink;
mod store;
mod waiters;

pub use acking::AckingProducer;
pub use blocking_queue::{BlockingQueue, PopError};
pub(crate) use ends::Ends;
pub use producer::QueueProducer;
pub(crate) use shared::Shared;
pub use sink::QueueSink;
use waiters::Waiter;

/// Runs a queue's future on this thread. Tokio's budget must not make it yield: nobody would resume
/// it.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    futures::executor::block_on(tokio::task::coop::unconstrained(future))
}

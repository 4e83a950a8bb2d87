//! A queue in memory for many pushers and poppers: [`BlockingQueue`].

mod blocking_queue;
mod producers;
mod shared;
mod sink;
mod store;

pub use blocking_queue::{BlockingQueue, PopError};
pub use producers::{AckingProducer, QueueProducer};
pub(crate) use shared::Shared;
pub(crate) use sink::Ends;
pub use sink::QueueSink;

/// Runs a queue's future on this thread. Tokio's budget must not make it yield: nobody would resume it.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    futures::executor::block_on(tokio::task::coop::unconstrained(future))
}

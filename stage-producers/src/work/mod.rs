//! A queue of jobs with a pool of workers: [`WorkQueue`].

// The `work_queue` is a handle that adds each `job` at the `entrance` of the `backlog`. The
// `builder` starts the workers that take from it, and enters a named queue in the `registry`.

mod backlog;
mod builder;
mod entrance;
mod job;
mod registry;
mod work_queue;

pub use backlog::Info;
pub use builder::WorkQueueBuilder;
pub use job::{Job, JobError, JobHandle};
pub use registry::LookupError;
pub use work_queue::WorkQueue;

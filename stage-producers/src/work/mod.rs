//! A queue of jobs with a pool of workers: [`WorkQueue`].

mod backlog;
mod builder;
mod job;
mod registry;
mod work_queue;

pub use backlog::Info;
pub use builder::WorkQueueBuilder;
pub use job::{Job, JobError, JobHandle};
pub use registry::LookupError;
pub use work_queue::WorkQueue;

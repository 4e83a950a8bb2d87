//! A pool of workers that run one async job per item.

mod load;
mod policy;
mod worker_pool;
mod workers;

pub use worker_pool::WorkerPool;
pub use workers::PoolReport;

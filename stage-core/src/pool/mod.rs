//! A pool of workers that run one async job per item.

mod crew;
mod load;
mod policy;
mod worker_pool;

pub use crew::PoolReport;
pub use worker_pool::WorkerPool;

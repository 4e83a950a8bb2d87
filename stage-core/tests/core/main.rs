//! Tests of `stage-core` through its public API, one module per concern.

mod abandoned;
mod adapters;
mod buffer;
mod calls;
mod cancelling;
mod churn;
mod demand;
mod destructors;
mod dispatchers;
mod endings;
mod fixtures;
mod hooks;
mod inputs;
mod logs;
mod map;
mod messages;
mod model;
mod pool;
mod pool_demand;
mod rate;
mod restart;

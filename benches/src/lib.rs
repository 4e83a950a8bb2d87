//! What the benchmarks share: the `race` that times contenders, and Stage's side of the workloads.

pub mod race;
pub mod service;
pub mod subjects;

//! What is particular to Redis Streams, against a real server. The rest is in `contract`.

mod claiming;
mod connecting;
mod failures;
mod fixtures;
mod model;
mod publishing;
mod reading;
#[path = "../support/mod.rs"]
mod support;

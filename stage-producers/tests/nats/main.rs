//! What is particular to NATS, against a real server. The rest is in `contract`.

mod consumers;
mod failures;
mod fixtures;
mod logins;
mod options;
mod publishing;
#[path = "../support/mod.rs"]
mod support;

//! Pipelines, through the public API.
#![allow(clippy::unit_arg, reason = "`Ok(log.push(..))` keeps a handler on one line")]

mod adaptive;
mod batching;
mod blocking;
mod bystanders;
mod chaos;
mod circuit_breaker;
mod control;
mod destructors;
mod errors;
mod failures;
mod fixtures;
mod flatten;
mod flushing;
mod keep_order;
mod kit;
mod lookahead;
mod memory;
mod observing;
mod order;
mod policy;
mod processing;
mod room;
mod runs;
mod service;
mod settings;
mod settings_files;
mod shutdown;
mod sources;
mod state;
mod steps;
mod stream;
mod tee;
mod threads;
mod throughput;
mod traces;

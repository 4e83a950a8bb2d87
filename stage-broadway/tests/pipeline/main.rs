//! Pipelines, through the public API.
#![allow(clippy::unit_arg, reason = "`Ok(log.push(..))` keeps a handler on one line")]

mod batching;
mod chaos;
mod control;
mod errors;
mod failures;
mod fixtures;
mod flatten;
mod keep_order;
mod kit;
mod observing;
mod order;
mod processing;
mod runs;
mod service;
mod settings;
mod shutdown;
mod sources;
mod state;
mod steps;
mod stream;
mod tee;
mod threads;
mod traces;

//! Pipelines, through the public API.

mod batching;
mod chaos;
mod control;
mod failures;
mod fixtures;
mod kit;
mod observing;
mod order;
mod processing;
mod runs;
mod settings;
mod shutdown;
mod sources;
mod steps;
mod threads;

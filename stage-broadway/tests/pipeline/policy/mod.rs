//! The default failure policy, with no setting changed.

mod batches;
mod breaker;
mod messages;
mod seeing;
mod source;

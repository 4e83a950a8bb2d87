//! The forms of a handler: async, `blocking`, `stateful`, or a tower `service`.
//!
//! Each is written once, as the `Handler` of `call`, for a message and a batch alike. A step is
//! compiled for its handler, and a batcher keeps its own `boxed`.
//!
//! # Invariants
//!
//! A handler borrows its input from a slot. The input is back there when the call has ended or been
//! dropped, unless a thread is still working on it.

mod blocking;
mod boxed;
mod call;
#[cfg(feature = "tower")]
pub(crate) mod service;
mod stateful;

pub(crate) use blocking::Blocking;
pub(crate) use boxed::BoxedHandler;
pub(crate) use call::{Async, Handler, Holder};
pub(crate) use stateful::Stateful;

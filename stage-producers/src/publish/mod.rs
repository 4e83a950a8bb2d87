//! Writing to a broker: a [`Publisher`] sends [`Outgoing`] messages, and waits for the confirms.
//!
//! Each broker's module has a function `publisher`. It takes the same options as that broker's
//! producer, and writes to what the producer would read.

mod letter;
mod outgoing;
mod publisher;
mod roles;
mod rounds;

pub(crate) use letter::{Letter, Stamp};
pub use outgoing::Outgoing;
pub use publisher::Publisher;
#[allow(unused_imports, reason = "only the features of the brokers implement it")]
pub(crate) use publisher::Transport;

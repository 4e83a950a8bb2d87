//! Writing to a broker: a [`Publisher`] sends [`Outgoing`] messages, and waits for the confirms.
//!
//! Each broker's module has a function `publisher`. It takes the same options as that broker's
//! producer, and writes to what the producer would read.

mod outgoing;
mod publisher;
mod rounds;

pub use outgoing::Outgoing;
pub use publisher::Publisher;
#[allow(unused_imports, reason = "only the features of the brokers implement it")]
pub(crate) use publisher::Transport;

//! Messages, and the path by which their sources learn what became of them:
//! [`Acker`] → [`Message`] (holding a `Receipt`) → [`Settlement`] → `Ledger` → [`Acknowledger`].

mod account;
mod acker;
mod acknowledger;
mod action;
mod envelope;
mod lease;
mod ledger;
mod marks;
mod outcome;
mod receipt;
mod settlement;

pub use acker::Acker;
pub use acknowledger::{AckError, Acknowledger};
pub use action::Action;
pub use envelope::{Message, hash_key};
pub use lease::Lease;
pub(crate) use ledger::congestion;
pub use marks::{Flag, Marks};
pub use outcome::{Outcome, PendingOutcome};
pub use receipt::Receipt;
pub use settlement::{Settlement, Tally};

//! Messages, and the path by which their sources learn what became of them:
//! [`Acker`] → [`Message`] (holding a `Receipt`) → [`Settlement`] → `Calls` → [`Acknowledger`].

mod acker;
mod acknowledger;
mod action;
mod bulk;
mod calls;
mod congestion;
mod envelope;
mod fetch_mark;
mod lease;
mod ledger;
mod locator;
mod marks;
mod original;
mod outcome;
mod part;
mod receipt;
mod requeues;
mod settle_one;
mod settlement;
mod source_policy;
mod split;
mod sweep;

pub use acker::Acker;
pub use acknowledger::{AckError, Acknowledger};
pub use action::Action;
pub use bulk::{BulkSettlement, Tally};
pub(crate) use congestion::Congestion;
pub use envelope::Message;
pub use fetch_mark::FetchMark;
pub use lease::Lease;
pub use locator::Locator;
pub use outcome::{Outcome, PendingOutcome};
pub use part::{PartEnd, Wholes};
pub use receipt::Receipt;
pub use settlement::Settlement;
pub use source_policy::SourcePolicy;

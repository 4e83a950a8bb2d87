//! What follows a failure, for steps, batchers and `prepare` alike.
//!
//! | File | Job |
//! |---|---|
//! | `site` | the evidence of one step or batcher: what has succeeded there since when |
//! | `cases` | what is known of each failing message, also while it is back at its source |
//! | `rules` | decides from those and the source's policy; no async, and none of the user's code |
//! | `handling` | runs the failure handler on that decision, and carries it out |
//! | `search` | finds the culprits of a batch that has failed as a whole |
//! | `journal` | the log, the recent failures and the counters |
//! | `regulator` | the circuit breaker and the adaptive concurrency, which judge by the same evidence |
//! | `diagnosis` | what health says of all this |
//!
//! A node asks [`Policy::retry`] first. If there is no retry, it gives the message to its
//! [`Failures`], and then either keeps it until its next delivery or concludes it.
//!
//! The lock of the cases may be taken under a node's lock, and no other is taken under it. Dropping
//! a receipt may take it.

mod cases;
mod diagnosis;
mod handling;
mod journal;
mod regulator;
mod rules;
mod search;
mod site;

pub(crate) use diagnosis::Diagnosis;
pub(crate) use handling::{Ending, FAILURE_CALLS, Failures, Fate, Handling, Remedies};
pub(crate) use regulator::{Call, Gate, Permit, Regulator, Verdict};
pub(crate) use rules::{Failed, Policy, Ruling};
pub(crate) use search::{Finding, Search};
pub(crate) use site::{Epoch, Site};

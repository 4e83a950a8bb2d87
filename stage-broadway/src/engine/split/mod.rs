//! What lies between steps when messages are split, copied, put in order or read as a stream.
//!
//! | File | Job |
//! |---|---|
//! | `detach` | at the first such place, leaves each message with the join; a *part* goes on in its stead |
//! | `flatten`, `inputs`, `tee` | make more parts of it |
//! | `reorder` | with `keep_order`, comes before each of those, and before the end |
//! | `router`, `stream` | give each part to a batcher, or to the reader |
//! | `join`, `wholes` | keep each message until its parts have ended |
//! | `failed_parts` | the failure policy for parts, and the task that judges their messages |
//!
//! # Invariants
//!
//! - New parts are counted before the part that they come from ends.
//! - While a message is failing, the later ones of its key neither start a part nor are settled.
//!
//! The lock of `order` may be taken under that of the wholes. A reorder calls the next node without
//! its own.

mod detach;
mod failed_parts;
mod flatten;
mod inputs;
mod join;
mod reorder;
mod router;
mod stream;
mod tee;
mod wholes;

pub(crate) use detach::Detach;
pub(crate) use failed_parts::PartPolicy;
pub(crate) use flatten::{TurnTaking, start_flatten};
pub(crate) use join::Join;
pub(crate) use reorder::Reorder;
pub(crate) use router::into_next;
pub(crate) use stream::{Reader, open_stream};
pub(crate) use tee::Tee;

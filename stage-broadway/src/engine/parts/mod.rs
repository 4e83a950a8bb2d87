//! What lies between steps when messages are split, copied, put in order or read as a stream.
//!
//! At the first such place, `detach` leaves each message with the join, and a *part* goes on in its
//! stead. `tee` makes more parts of it, and so does `flatten`, from its `inputs`.
//! With `keep_order`, a `reorder` comes before
//! each of those, and before the end. There the `router` gives each part to a batcher or the
//! `stream`.

mod detach;
mod flatten;
mod inputs;
mod reorder;
mod router;
mod stream;
mod tee;

pub(super) use detach::Detach;
pub(super) use flatten::{FlattenControl, Turns, start_flatten};
pub(super) use reorder::{Reorder, ReorderControl};
pub(super) use router::into_next;
pub(crate) use stream::Reader;
pub(super) use stream::{StreamControl, start_stream};
pub(super) use tee::Tee;

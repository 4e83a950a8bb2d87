//! The items of a queue: which comes next, and what becomes of it.

// The `table` runs the statements. It asks the `clock` what is due, and `suspects` what may be out
// at the same time after a crash.

mod clock;
mod suspects;
mod table;

pub(super) use clock::Now;
pub(super) use table::{Fate, Found, Row, State, Table};

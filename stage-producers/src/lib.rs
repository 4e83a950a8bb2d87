//! Producers.
mod iter;
mod lines;
mod stream;

pub use iter::{Iter, iter};
pub use lines::{Line, LineError, LineSource, Lines, Stdin, lines};
pub use stream::{FromStream, stream};

/// The most that a producer emits in one call, so that its stage stays responsive.
const MAX_PER_CALL: usize = 4096;

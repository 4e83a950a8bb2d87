//! Lines of text: a `source` of bytes, a `splitter`, and the `producer` that drives them.

mod line;
mod position;
mod producer;
mod source;
mod splitter;

pub use line::{Line, LineError};
pub use producer::{Lines, lines};
pub use source::{LineSource, Stdin};

pub(crate) use position::Position;
pub(crate) use splitter::Splitter;

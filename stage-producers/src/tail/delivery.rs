use crate::{Line, Record};
use serde::de::DeserializeOwned;
use stage_core::Failure;
use std::sync::Arc;

/// A line of a file, with its place. Clones share its bytes.
///
/// The pair of [`file_id`](Self::file_id) and [`offset`](Self::offset) names one line for good,
/// through rotations and restarts. A store that keeps the pair unique has each line exactly once.
///
/// ```
/// use stage_producers::{Line, tail::Delivery};
///
/// // One for a test of a handler.
/// let delivery = Delivery::new(Line::new(1, "hello")).with_position(7, 0);
/// assert_eq!(delivery.line().text(), Ok("hello"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    line: Arc<Line>,
    file_id: u64,
    offset: u64,
    receive_count: u32,
    has_ending: bool,
}

impl Delivery {
    /// A first delivery of this line.
    pub fn new(line: Line) -> Self {
        Self { line: Arc::new(line), file_id: 0, offset: 0, receive_count: 1, has_ending: true }
    }

    /// The same line in another place.
    #[must_use]
    pub fn with_position(self, file_id: u64, offset: u64) -> Self {
        Self { file_id, offset, ..self }
    }

    /// The same line with this [`receive_count`](Self::receive_count).
    #[must_use]
    pub fn with_receive_count(self, receive_count: u32) -> Self {
        Self { receive_count, ..self }
    }

    /// The same line as the last of its file, with no [ending](Self::has_ending).
    #[must_use]
    pub fn without_ending(self) -> Self {
        Self { has_ending: false, ..self }
    }

    /// The line. Each file counts its lines from 1.
    pub fn line(&self) -> &Line {
        &self.line
    }

    /// A random number that the checkpoint has for the line's file. The file that comes after a
    /// rotation or a truncation has another.
    pub fn file_id(&self) -> u64 {
        self.file_id
    }

    /// Where in that file the line begins, in bytes.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// 1, plus how often it has been requeued since this process read it.
    pub fn receive_count(&self) -> u32 {
        self.receive_count
    }

    /// False if its file ended in the middle of the line, which may then be cut short.
    pub fn has_ending(&self) -> bool {
        self.has_ending
    }

    /// About how much memory it takes.
    pub(super) fn size(&self) -> usize {
        self.line.bytes().map_or(0, <[u8]>::len) + 128
    }
}

/// The record is its [line](Delivery::line).
impl Record for Delivery {
    fn body(&self) -> &[u8] {
        self.line.body()
    }

    fn text(&self) -> Result<&str, Failure> {
        Record::text(self.line())
    }

    fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        self.line.json()
    }
}

use serde::{Deserialize, Serialize};

/// The start of a line, and all else that a splitter needs to go on from there. Checkpoints store
/// it, so its serialized form is permanent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Position {
    /// In bytes of the input.
    pub(crate) offset: u64,
    /// How many lines are before it.
    pub(crate) lines: u64,
    /// `None` until enough has been seen to tell.
    pub(crate) encoding: Option<Encoding>,
    /// Whether a lone CR ends a line. The first ending decides.
    pub(crate) cr_ends: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Encoding {
    Bytes,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// Tells it from the first four bytes, with the length of any byte-order mark. Without a mark,
    /// UTF-16 shows in the zero bytes of its first two characters.
    pub(super) fn detect(head: &[u8]) -> (Self, usize) {
        match head {
            [0xEF, 0xBB, 0xBF, ..] => (Self::Bytes, 3),
            [0xFF, 0xFE, ..] => (Self::Utf16Le, 2),
            [0xFE, 0xFF, ..] => (Self::Utf16Be, 2),
            [1..=255, 0, 1..=255, 0, ..] => (Self::Utf16Le, 0),
            [0, 1..=255, 0, 1..=255, ..] => (Self::Utf16Be, 0),
            _ => (Self::Bytes, 0),
        }
    }

    /// How many bytes of input were decoded into these.
    pub(super) fn input_length(self, decoded: &[u8]) -> u64 {
        let width = |&byte: &u8| match byte {
            0x80..0xC0 => 0,
            0xF0.. => 4,
            _ => 2,
        };
        if self == Self::Bytes { decoded.len() as u64 } else { decoded.iter().map(width).sum() }
    }
}

use crate::Record;
use serde::de::DeserializeOwned;
use stage_core::Failure;
use std::{error::Error, fmt};

/// One line of input, without its ending.
#[derive(Clone, PartialEq, Eq)]
pub struct Line {
    number: u64,
    /// For a line that is too long, the limit.
    content: Result<Vec<u8>, usize>,
}

/// Why a [`Line`] has no content of the kind asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LineError {
    /// The line was longer than [`max_length`](crate::Lines::max_length), and was not kept.
    #[non_exhaustive]
    TooLong {
        /// The line's number.
        number: u64,
        /// The limit, in bytes.
        limit: usize,
    },
    /// The line is not UTF-8. [`Line::bytes`] has it.
    #[non_exhaustive]
    NotUtf8 {
        /// The line's number.
        number: u64,
    },
}

impl Line {
    /// A line with this number and content, for tests of a handler.
    pub fn new(number: u64, content: impl Into<Vec<u8>>) -> Self {
        Self { number, content: Ok(content.into()) }
    }

    pub(super) fn too_long(number: u64, limit: usize) -> Self {
        Self { number, content: Err(limit) }
    }

    /// Its number, counted from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Its content, in whatever encoding.
    pub fn bytes(&self) -> Result<&[u8], LineError> {
        self.content.as_deref().map_err(|&limit| LineError::TooLong { number: self.number, limit })
    }

    /// Its content, if that is UTF-8.
    pub fn text(&self) -> Result<&str, LineError> {
        str::from_utf8(self.bytes()?).map_err(|_| LineError::NotUtf8 { number: self.number })
    }
}

/// A line that is too long has an empty body, and is a permanent failure as text or JSON.
impl Record for Line {
    fn body(&self) -> &[u8] {
        self.bytes().unwrap_or_default()
    }

    fn text(&self) -> Result<&str, Failure> {
        Line::text(self).map_err(Failure::permanent)
    }

    fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        self.bytes().map_err(Failure::permanent)?.json()
    }
}

impl fmt::Debug for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let content = self.bytes().map(String::from_utf8_lossy);
        f.debug_struct("Line").field("number", &self.number).field("content", &content).finish()
    }
}

impl fmt::Display for LineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLong { number, limit } => {
                write!(f, "line {number} is longer than the `max_length` of {limit} bytes")
            }
            Self::NotUtf8 { number } => write!(f, "line {number} is not UTF-8"),
        }
    }
}

impl Error for LineError {}

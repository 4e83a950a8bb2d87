use super::{Line, Position, position::Encoding};
use encoding_rs::{Decoder, UTF_16BE, UTF_16LE};
use std::mem;

const BOM: &[u8] = "\u{feff}".as_bytes();

enum Decoding {
    /// Too little has been seen to tell. These are the bytes so far.
    Unknown(Vec<u8>),
    Bytes,
    Utf16(Decoder),
}

impl Decoding {
    fn new(encoding: Option<Encoding>) -> Self {
        match encoding {
            None => Self::Unknown(Vec::new()),
            Some(Encoding::Bytes) => Self::Bytes,
            Some(Encoding::Utf16Le) => Self::Utf16(UTF_16LE.new_decoder_without_bom_handling()),
            Some(Encoding::Utf16Be) => Self::Utf16(UTF_16BE.new_decoder_without_bom_handling()),
        }
    }
}

/// Cuts chunks of bytes into lines. As an iterator it gives those that are complete so far.
pub(crate) struct Splitter {
    pub(crate) max_length: usize,
    /// Of the next line.
    position: Position,
    decoding: Decoding,
    buffer: Vec<u8>,
    /// Where the next line begins, and how far the search for its end has got.
    start: usize,
    searched: usize,
    /// How much input was dropped from the beginning of that line, for its length.
    dropped: u64,
    ended: bool,
}

impl Splitter {
    /// The first bytes that it is fed are those at `position`.
    pub(crate) fn new(max_length: usize, position: Position) -> Self {
        let (buffer, start, searched, dropped, ended) = Default::default();
        let decoding = Decoding::new(position.encoding);
        Self { max_length, position, decoding, buffer, start, searched, dropped, ended }
    }

    pub(crate) fn position(&self) -> Position {
        self.position
    }

    pub(super) fn is_finished(&self) -> bool {
        self.ended && self.start == self.buffer.len() && self.dropped == 0
    }

    /// Adds bytes, once the lines so far have been taken. None means the end of the input.
    pub(crate) fn feed(&mut self, chunk: &[u8]) {
        self.ended = chunk.is_empty();
        if self.searched - self.start > self.max_length.saturating_add(BOM.len() + 1) {
            self.dropped += self.advance(self.searched);
        }
        self.buffer.drain(..self.start);
        self.searched -= mem::take(&mut self.start);
        self.decode(chunk);
    }

    /// Moves `start` on, and gives over how much input.
    fn advance(&mut self, to: usize) -> u64 {
        let passed = &self.buffer[mem::replace(&mut self.start, to)..to];
        self.position.encoding.map_or(0, |encoding| encoding.input_length(passed))
    }

    fn decode(&mut self, chunk: &[u8]) {
        match &mut self.decoding {
            Decoding::Bytes => self.buffer.extend_from_slice(chunk),
            Decoding::Utf16(decoder) => {
                let mut text = String::with_capacity(chunk.len() * 2 + 16);
                let _ = decoder.decode_to_string(chunk, &mut text, self.ended);
                self.buffer.extend_from_slice(text.as_bytes());
            }
            Decoding::Unknown(head) => {
                head.extend_from_slice(chunk);
                // A short first line from a pipe must not wait for more.
                let whole_line = head.ends_with(b"\n") && head[0] < 0xFE && !head.contains(&0);
                if head.len() < 4 && !self.ended && !whole_line {
                    return;
                }
                let head = mem::take(head);
                let (encoding, mark) = Encoding::detect(&head);
                self.position.encoding = (!head.is_empty()).then_some(encoding);
                self.position.offset += mark as u64;
                self.decoding = Decoding::new(Some(encoding));
                self.decode(&head[mark..]);
            }
        }
    }

    /// Where the current line's content ends, and where the next line begins.
    fn find_end(&mut self) -> Option<(usize, usize)> {
        let rest = &self.buffer[self.searched..];
        let found = match self.position.cr_ends {
            Some(false) => memchr::memchr(b'\n', rest),
            _ => memchr::memchr2(b'\n', b'\r', rest),
        };
        let Some(at) = found.map(|offset| self.searched + offset) else {
            self.searched = self.buffer.len();
            return (self.ended && !self.is_finished()).then_some((self.searched, self.searched));
        };
        let length = match self.buffer[at..] {
            [b'\r'] if !self.ended => {
                self.searched = at;
                return None;
            }
            [b'\r', b'\n', ..] => 2,
            _ => 1,
        };
        self.position.cr_ends.get_or_insert(self.buffer[at] == b'\r' && length == 1);
        Some((at, at + length))
    }
}

impl Iterator for Splitter {
    type Item = Line;

    fn next(&mut self) -> Option<Line> {
        let (end, next) = self.find_end()?;
        let content = &self.buffer[self.start..end];
        let content = content.strip_suffix(b"\r").unwrap_or(content);
        // Files that were joined end to end have a mark at the start of each.
        let content = content.strip_prefix(BOM).unwrap_or(content);
        let (number, dropped) = (self.position.lines + 1, mem::take(&mut self.dropped));
        let line = match dropped > 0 || content.len() > self.max_length {
            true => Line::too_long(number, self.max_length),
            false => Line::new(number, content),
        };
        self.position.offset += dropped + self.advance(next);
        (self.position.lines, self.searched) = (number, next);
        Some(line)
    }
}

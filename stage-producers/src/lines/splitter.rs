use super::Line;
use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::mem;

const BOM: &[u8] = "\u{feff}".as_bytes();

enum Decoding {
    /// Too little has been seen to tell. These are the bytes so far.
    Unknown(Vec<u8>),
    Bytes,
    Utf16(Decoder),
}

/// Cuts chunks of bytes into lines. As an iterator it gives those that are complete so far.
pub(super) struct Splitter {
    pub(super) max_length: usize,
    decoding: Decoding,
    buffer: Vec<u8>,
    /// Where the next line begins, and how far the search for its end has got.
    start: usize,
    searched: usize,
    /// Whether a lone CR ends a line. The first ending decides.
    cr_ends: Option<bool>,
    /// The beginning of the current line was dropped for its length.
    overlong: bool,
    ended: bool,
    number: u64,
}

impl Splitter {
    pub(super) fn new(max_length: usize) -> Self {
        let (buffer, start, searched, cr_ends, overlong, ended, number) = Default::default();
        let decoding = Decoding::Unknown(Vec::new());
        Self { max_length, decoding, buffer, start, searched, cr_ends, overlong, ended, number }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.ended && self.start == self.buffer.len() && !self.overlong
    }

    /// Adds bytes, once the lines so far have been taken. None means the end of the input.
    pub(super) fn feed(&mut self, chunk: &[u8]) {
        self.ended = chunk.is_empty();
        if self.searched - self.start > self.max_length.saturating_add(BOM.len() + 1) {
            (self.overlong, self.start) = (true, self.searched);
        }
        self.buffer.drain(..self.start);
        self.searched -= mem::take(&mut self.start);
        self.decode(chunk);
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
                // Without a mark, UTF-16 shows in the zero bytes of its first two characters.
                let (encoding, mark) = Encoding::for_bom(&head).unwrap_or(match head[..] {
                    [1..=255, 0, 1..=255, 0, ..] => (UTF_16LE, 0),
                    [0, 1..=255, 0, 1..=255, ..] => (UTF_16BE, 0),
                    _ => (UTF_8, 0),
                });
                self.decoding = match encoding == UTF_8 {
                    true => Decoding::Bytes,
                    false => Decoding::Utf16(encoding.new_decoder_without_bom_handling()),
                };
                self.decode(&head[mark..]);
            }
        }
    }

    /// Where the current line's content ends, and where the next line begins.
    fn find_end(&mut self) -> Option<(usize, usize)> {
        let rest = &self.buffer[self.searched..];
        let found = match self.cr_ends {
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
        self.cr_ends.get_or_insert(self.buffer[at] == b'\r' && length == 1);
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
        (self.start, self.searched) = (next, next);
        self.number += 1;
        Some(if mem::take(&mut self.overlong) || content.len() > self.max_length {
            Line::too_long(self.number, self.max_length)
        } else {
            Line::new(self.number, content)
        })
    }
}

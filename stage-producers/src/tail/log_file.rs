use super::{
    Delivery,
    checkpoint::Entry,
    directory::{Inode, is_deleted},
    fingerprint::{Fingerprint, read_at},
};
use crate::lines::{Position, Splitter};
use std::{
    fs::File,
    hash::{BuildHasher, RandomState},
    io,
    time::SystemTime,
};
use tokio::time::Instant;

const CHUNK: u64 = 64 * 1024;

/// One of the files that a log has been, and how far it has been read.
pub(super) struct LogFile {
    id: u64,
    inode: Inode,
    /// It covers at least what has been read.
    fingerprint: Fingerprint,
    /// The end of the last line that was read.
    position: Position,
    state: State,
}

enum State {
    /// There may be more to read, and the file has yet to be found.
    Missing,
    Open(Box<Reader>),
    /// It was rotated away and read to its end, or is nowhere to be found.
    Retired,
}

struct Reader {
    file: File,
    /// It has the bytes from `position` up to `offset`, which are no whole line yet.
    splitter: Splitter,
    offset: u64,
    /// The file ended at `offset`, so those bytes are not just what fitted in a read.
    has_reached_end: bool,
    /// Since when nothing has been written, and nothing has been expected.
    quiet_since: Option<Instant>,
}

pub(super) enum Read {
    Lines(Vec<Delivery>),
    AtEnd,
    /// The file no longer has what it had.
    Changed,
}

impl LogFile {
    pub(super) fn new(inode: Inode, fingerprint: Fingerprint) -> Self {
        let id = RandomState::new().hash_one(SystemTime::now());
        Self { id, inode, fingerprint, position: Position::default(), state: State::Missing }
    }

    /// One whose content so far is not to be read.
    pub(super) fn passed_over(inode: Inode, fingerprint: Fingerprint) -> Self {
        let position = Position { offset: fingerprint.length(), ..Position::default() };
        Self { position, state: State::Retired, ..Self::new(inode, fingerprint) }
    }

    pub(super) fn from_entry(entry: &Entry) -> Self {
        let Entry { id, inode, fingerprint, position, retired, .. } = *entry;
        let state = if retired { State::Retired } else { State::Missing };
        Self { id, inode, fingerprint, position, state }
    }

    /// `unfinished` is its oldest line that is, and `finished` the ranges beyond that.
    pub(super) fn entry(&self, unfinished: Option<&Delivery>, finished: Vec<(u64, u64)>) -> Entry {
        let Self { id, inode, fingerprint, mut position, .. } = *self;
        if let Some(it) = unfinished {
            (position.offset, position.lines) = (it.offset(), it.line().number() - 1);
        }
        // A copy can be shorter than what was read of the original.
        let length = fingerprint.length();
        position.offset = position.offset.min(length);
        position.lines = position.lines.min(position.offset);
        let finished = finished.into_iter().map(|(start, end)| (start, end.min(length)));
        let finished = finished.filter(|&(start, end)| position.offset < start && start < end);
        let retired = self.is_retired() && unfinished.is_none();
        Entry { id, inode, fingerprint, position, finished: finished.collect(), retired }
    }

    pub(super) fn id(&self) -> u64 {
        self.id
    }

    pub(super) fn inode(&self) -> Inode {
        self.inode
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    pub(super) fn position(&self) -> Position {
        self.position
    }

    pub(super) fn is_retired(&self) -> bool {
        matches!(self.state, State::Retired)
    }

    pub(super) fn file(&self) -> Option<&File> {
        if let State::Open(reader) = &self.state { Some(&reader.file) } else { None }
    }

    /// Whether it is open and has all that it had. One that was empty must still be so, as nothing
    /// may be read before the checkpoint can tell the file.
    pub(super) fn is_intact(&self) -> io::Result<bool> {
        let Some(file) = self.file() else { return Ok(false) };
        match self.fingerprint.length() {
            0 => Ok(file.metadata()?.len() == 0),
            _ => self.fingerprint.matches(file),
        }
    }

    pub(super) fn is_deleted(&self) -> io::Result<bool> {
        self.file().map_or(Ok(false), is_deleted)
    }

    /// Reading goes on in this file, which is the same one or a copy.
    pub(super) fn attach(&mut self, file: File, inode: Inode, whole: Fingerprint, longest: usize) {
        (self.inode, self.fingerprint) = (inode, whole);
        if let State::Open(reader) = &mut self.state {
            reader.file = file;
        } else {
            let (splitter, offset) = (Splitter::new(longest, self.position), self.position.offset);
            self.state = State::Open(Box::new(Reader {
                file,
                splitter,
                offset,
                has_reached_end: false,
                quiet_since: None,
            }));
        }
    }

    pub(super) fn read(&mut self) -> io::Result<Read> {
        let State::Open(reader) = &mut self.state else { return Ok(Read::AtEnd) };
        let bytes = read_at(&reader.file, reader.offset, CHUNK)?;
        if bytes.is_empty() {
            reader.has_reached_end |= reader.file.metadata()?.len() == reader.offset;
            return Ok(Read::AtEnd);
        }
        // Checked after the read, so that a truncation cannot come between the two.
        let (end, known) = (reader.offset + bytes.len() as u64, self.fingerprint.length());
        let grown = Fingerprint::of(&reader.file, end.max(known))?;
        match grown {
            Some(grown) if known > 0 && self.fingerprint.matches(&reader.file)? => {
                self.fingerprint = grown;
            }
            _ => return Ok(Read::Changed),
        }
        // A writer that keeps its place through a truncation leaves zeros before that place.
        let is_at_start = self.position.encoding.is_none() && self.position.offset == reader.offset;
        let zeros = bytes.iter().take_while(|&&byte| is_at_start && byte == 0).count();
        let zeros = if zeros > 1 || reader.offset > 0 { zeros } else { 0 };
        if zeros > 0 {
            self.position.offset += zeros as u64;
            reader.splitter = Splitter::new(reader.splitter.max_length, self.position);
        }
        if zeros < bytes.len() {
            reader.splitter.feed(&bytes[zeros..]);
        }
        (reader.offset, reader.quiet_since) = (end, None);
        reader.has_reached_end = (bytes.len() as u64) < CHUNK;
        Ok(Read::Lines(self.take_lines()))
    }

    /// Call it at the file's end. Gives since when it has been there while no more `is_expected`.
    pub(super) fn note_quiet(&mut self, is_expected: bool, now: Instant) -> Option<Instant> {
        let State::Open(reader) = &mut self.state else { return None };
        reader.quiet_since = (!is_expected).then(|| reader.quiet_since.unwrap_or(now));
        reader.quiet_since
    }

    /// Closes it. Gives its last line, if that has no ending.
    pub(super) fn close(&mut self, is_rotated: bool) -> Vec<Delivery> {
        if let State::Open(reader) = &mut self.state
            && reader.has_reached_end
        {
            reader.splitter.feed(&[]);
        }
        let lines = self.take_lines().into_iter().map(Delivery::without_ending).collect();
        self.state = if is_rotated { State::Retired } else { State::Missing };
        lines
    }

    fn take_lines(&mut self) -> Vec<Delivery> {
        let State::Open(reader) = &mut self.state else { return Vec::new() };
        let mut lines = Vec::new();
        loop {
            self.position = reader.splitter.position();
            let Some(line) = reader.splitter.next() else { return lines };
            lines.push(Delivery::new(line).with_position(self.id, self.position.offset));
        }
    }
}

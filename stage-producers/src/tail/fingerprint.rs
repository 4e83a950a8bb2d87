use serde::{Deserialize, Serialize};
use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
};

/// How many bytes at either end a fingerprint covers.
const SPAN: u64 = 1024;

/// Tells a file by its content, however it has grown since. An inode cannot do that, as file systems
/// reuse them. Nor can the beginning alone, as many logs begin with the same header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Fingerprint {
    length: u64,
    /// The CRC-32 of the first line, and how much of that line it covers.
    head: u32,
    head_length: u16,
    /// The CRC-32 of the last bytes before `length`.
    tail: u32,
}

impl Fingerprint {
    /// Of the file's first `length` bytes. `None` if it does not have that many.
    pub(super) fn of(file: &File, length: u64) -> io::Result<Option<Self>> {
        let span = length.min(SPAN);
        let (head, tail) = (read_at(file, 0, span)?, read_at(file, length - span, span)?);
        let line = head.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        Ok((tail.len() as u64 == span).then(|| Self {
            length,
            head: crc32fast::hash(line),
            head_length: line.len() as u16,
            tail: crc32fast::hash(&tail),
        }))
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    /// It has so little that another file may well begin with the same.
    pub(super) fn is_weak(&self) -> bool {
        self.length < SPAN
    }

    pub(super) fn matches(&self, file: &File) -> io::Result<bool> {
        Ok(Self::of(file, self.length)? == Some(*self))
    }

    pub(super) fn matches_first_line(&self, file: &File) -> io::Result<bool> {
        let line = read_at(file, 0, self.head_length.into())?;
        Ok(line.len() == usize::from(self.head_length) && crc32fast::hash(&line) == self.head)
    }
}

/// Gives fewer bytes than `length` only at the end of the file.
pub(super) fn read_at(mut file: &File, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let length = length.min(file.metadata()?.len().saturating_sub(offset));
    let mut bytes = Vec::with_capacity(length as usize);
    if length > 0 {
        file.seek(SeekFrom::Start(offset))?;
        file.take(length).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

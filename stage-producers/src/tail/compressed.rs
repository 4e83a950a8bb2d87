//! Names the rotations that were compressed before they could be read.

use super::{
    directory::{self, Listed},
    fingerprint::read_at,
    log_file::LogFile,
};
use std::{io, path::Path};

const EXTENSIONS: [&str; 6] = ["bz2", "gz", "lz4", "xz", "zip", "zst"];

/// A warning for each that was written after `since`, unless it is a known file with nothing more.
pub(super) fn warnings(log: &Path, known: &[LogFile], since: u64) -> io::Result<Vec<String>> {
    let is_read = |length| known.iter().any(|it| it.position().offset as u32 == length);
    let mut files = directory::rotations_with_extension(log, &EXTENSIONS)?;
    files.retain(|it| {
        it.modified() > since && !unpacked_length(it).is_some_and(|it| it == 0 || is_read(it))
    });
    let warn = |it: &Listed| {
        format!(
            "{} was compressed before it was read to its end, so lines of it are missed; set \
             logrotate's `delaycompress`, and start again before the second rotation",
            it.path.display()
        )
    };
    Ok(files.iter().map(warn).collect())
}

/// A gzip file ends with the low 32 bits of it.
fn unpacked_length(listed: &Listed) -> Option<u32> {
    let file = listed.open().ok().filter(|it| read_at(it, 0, 2).is_ok_and(|it| it == GZIP))?;
    let end = read_at(&file, listed.size.checked_sub(4)?, 4).ok()?;
    end.try_into().ok().map(u32::from_le_bytes)
}

/// How a gzip file begins.
pub(super) const GZIP: &[u8] = b"\x1f\x8b";

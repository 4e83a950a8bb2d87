//! Tells the rotations that have never been read from backups of other files.

use super::{
    log_file::LogFile,
    rotation::{Fate, Found},
};
use std::{fs::File, io};

/// Rotations that no known file has turned out to be.
#[derive(Default)]
pub(super) struct Unseen {
    new: Vec<Found>,
    /// All that these have is in another file.
    backups: Vec<Found>,
}

impl Unseen {
    /// If the copy that a known file was found in is a backup of this one, this takes its place.
    pub(super) fn add(
        &mut self,
        found: Found,
        known: &[LogFile],
        fates: &mut [Fate],
    ) -> io::Result<()> {
        if is_known(&found, known, fates)? || is_in_any(&found, &self.new)? {
            self.backups.push(found);
            return Ok(());
        }
        let copies = fates.iter_mut().zip(known).filter_map(|(fate, known)| match fate {
            Fate::Found(it) if !it.inode.is(known.inode()) && !it.is_current() => Some(it),
            _ => None,
        });
        for other in copies.chain(&mut self.new) {
            if is_in(other, &found.file)? {
                *other = found;
                return Ok(());
            }
        }
        self.new.push(found);
        Ok(())
    }

    /// Those that are to be read, in the order in which they were added.
    pub(super) fn finish(self) -> io::Result<Vec<Found>> {
        let mut new = Vec::new();
        for found in self.new {
            if !is_in_any(&found, &self.backups)? {
                new.push(found);
            }
        }
        Ok(new)
    }
}

fn is_known(found: &Found, known: &[LogFile], fates: &[Fate]) -> io::Result<bool> {
    let was_read = |it: &LogFile| it.is_retired() && it.fingerprint() == found.whole;
    let is_at = |path| File::open(path).and_then(|it| is_in(found, &it)).unwrap_or(false);
    Ok(!found.whole.is_weak() && known.iter().any(was_read)
        || fates.iter().any(|it| matches!(it, Fate::Unchanged(path) if is_at(path)))
        || is_in_any(found, fates.iter().filter_map(Fate::found))?)
}

fn is_in_any<'a>(found: &Found, others: impl IntoIterator<Item = &'a Found>) -> io::Result<bool> {
    others.into_iter().try_fold(false, |is_found, it| Ok(is_found || is_in(found, &it.file)?))
}

/// A short file may have the same lines by chance, and reading it twice does less harm.
fn is_in(found: &Found, other: &File) -> io::Result<bool> {
    Ok(!found.whole.is_weak() && found.whole.matches(other)?)
}

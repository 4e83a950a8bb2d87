//! Finds a log's files again after they were renamed, copied or truncated.

use super::{
    compressed::GZIP,
    directory::{self, Inode, Listed, Role},
    fingerprint::{Fingerprint, read_at},
    log_file::LogFile,
    unseen::Unseen,
};
use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
};

/// What has become of the files. Finding it out changes nothing.
pub(super) struct Survey {
    /// For each known file.
    pub(super) known: Vec<Fate>,
    /// The files that are not known, the oldest first.
    pub(super) new: Vec<Found>,
    /// Rotations that were there before the first start.
    pub(super) earlier: Vec<LogFile>,
    pub(super) current: Option<Listed>,
    pub(super) warnings: Vec<String>,
}

pub(super) enum Fate {
    /// It is retired, and has not grown.
    Unchanged(PathBuf),
    Found(Found),
    /// Its content is gone, and its inode has another.
    Overwritten,
    /// It is out of sight, which need not last.
    Absent,
}

pub(super) struct Found {
    pub(super) file: File,
    pub(super) inode: Inode,
    pub(super) whole: Fingerprint,
    /// `None` if it is only open.
    pub(super) listed: Option<Listed>,
}

impl Found {
    fn new(file: File, inode: Inode, listed: Option<Listed>) -> io::Result<Self> {
        let whole = Fingerprint::of(&file, file.metadata()?.len())?;
        Ok(Self { file, inode, listed, whole: whole.ok_or_else(directory::changed)? })
    }

    pub(super) fn is_current(&self) -> bool {
        self.listed.as_ref().is_some_and(|it| it.role == Role::Current)
    }
}

/// The ways in which a listed file can be a known one, from the surest.
#[derive(Clone, Copy)]
enum Match {
    Itself,
    Copy,
    /// A copy for a truncation lacks the lines that were written after it was made.
    ShorterCopy,
    /// Only the inode can tell a file that was empty.
    OnceEmpty,
}

struct Surveyor {
    /// Those that no known file has turned out to be.
    unclaimed: Vec<Listed>,
    since: Option<u64>,
    warnings: Vec<String>,
}

/// A rotation that is under way can spoil a survey, so it is tried a few times.
pub(super) fn survey(log: &Path, known: &[LogFile], since: Option<u64>) -> io::Result<Survey> {
    let inodes = Vec::from_iter(known.iter().map(LogFile::inode));
    for _ in 0..5 {
        let before = directory::list(log, &inodes)?;
        let surveyor = Surveyor { unclaimed: before.clone(), since, warnings: Vec::new() };
        let survey = surveyor.run(known);
        let after = directory::list(log, &inodes)?;
        let is_kept = |old: &Listed| after.iter().any(|it| it.is_same(old) && it.size >= old.size);
        let is_spoilt = survey.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::Interrupted);
        if !is_spoilt && before.len() == after.len() && before.iter().all(is_kept) {
            return survey;
        }
    }
    Err(directory::changed())
}

impl Surveyor {
    fn run(mut self, known: &[LogFile]) -> io::Result<Survey> {
        let current = self.unclaimed.last().filter(|it| it.role == Role::Current).cloned();
        let mut fates = self.find_all(known)?;
        let (mut unseen, mut newest, mut earlier) = (Unseen::default(), None, Vec::new());
        let since = self.since.or(current.as_ref().map(Listed::modified)).unwrap_or(0);
        for listed in std::mem::take(&mut self.unclaimed) {
            let is_rotated = listed.role == Role::Rotated;
            let is_recent = is_rotated && listed.modified() >= since && listed.size > 0;
            if !is_recent && listed.role != Role::Current {
                continue;
            }
            let Some(file) = self.open(&listed)? else { continue };
            let found = Found::new(file, listed.inode, Some(listed))?;
            if read_at(&found.file, 0, 2)? == GZIP {
                let fix = "it is compressed with gzip; unpack it first";
                if is_rotated { continue } else { return Err(io::Error::other(fix)) }
            }
            let original = fates.iter().filter_map(Fate::found).find(|it| it.is_current());
            // A copy of the log may be under way, with the truncation yet to come.
            let is_copy = match (original, &current) {
                _ if !is_rotated => false,
                (Some(original), _) => found.whole.matches(&original.file)?,
                (None, Some(current)) if self.since.is_none() => {
                    found.whole.matches(&current.open()?)?
                }
                _ => false,
            };
            match self.since {
                _ if is_copy => {}
                _ if !is_rotated => newest = Some(found),
                None => earlier.push(LogFile::passed_over(found.inode, found.whole)),
                Some(_) => unseen.add(found, known, &mut fates)?,
            }
        }
        let new = unseen.finish()?.into_iter().chain(newest).collect();
        Ok(Survey { known: fates, new, earlier, current, warnings: self.warnings })
    }

    fn find_all(&mut self, known: &[LogFile]) -> io::Result<Vec<Fate>> {
        let is_listed =
            |it: &LogFile| self.unclaimed.iter().any(|other| other.inode.is(it.inode()));
        let unfound = |it| if is_listed(it) { Fate::Overwritten } else { Fate::Absent };
        let mut fates = Vec::from_iter(known.iter().map(unfound));
        for way in [Match::Itself, Match::Copy, Match::ShorterCopy, Match::OnceEmpty] {
            for (index, (file, fate)) in known.iter().zip(&mut fates).enumerate() {
                if fate.is_gone()
                    && let Some(found) = self.find(file, index + 1 == known.len(), way)?
                {
                    *fate = found;
                }
            }
        }
        // A file that is open can still be read after it was deleted, or moved to another directory.
        for (known, fate) in known.iter().zip(&mut fates) {
            match known.file() {
                Some(file)
                    if matches!(fate, Fate::Absent) && known.fingerprint().matches(file)? =>
                {
                    *fate = Fate::Found(Found::new(file.try_clone()?, known.inode(), None)?);
                }
                _ => {}
            }
        }
        Ok(fates)
    }

    fn find(&mut self, known: &LogFile, is_newest: bool, way: Match) -> io::Result<Option<Fate>> {
        let (is_intact, mut fingerprint) = (known.is_intact()?, known.fingerprint());
        if matches!(way, Match::OnceEmpty) != (fingerprint.length() == 0) {
            return Ok(None);
        }
        let is_deleted = is_intact && known.is_deleted()?;
        if let Some(own) = known.file().filter(|_| is_deleted) {
            // Only a file that has all of it can take its place, as after `rsync`.
            fingerprint = Fingerprint::of(own, own.metadata()?.len())?.unwrap_or(fingerprint);
        }
        for (index, listed) in self.unclaimed.clone().into_iter().enumerate() {
            let may_be_copy = match listed.role {
                _ if known.is_retired() => false,
                Role::Current => is_newest && (!is_intact || is_deleted),
                Role::Rotated => !is_intact && self.since <= Some(listed.modified()),
                Role::Other => false,
            };
            let is_candidate = match way {
                Match::Itself => listed.inode.is(known.inode()),
                Match::Copy => may_be_copy,
                Match::ShorterCopy => {
                    may_be_copy
                        && listed.role == Role::Rotated
                        && listed.size < fingerprint.length()
                }
                Match::OnceEmpty => {
                    listed.inode.is(known.inode())
                        && (known.file().is_some() || listed.role != Role::Other)
                }
            };
            let Some(file) = is_candidate.then(|| self.open(&listed)).transpose()?.flatten() else {
                continue;
            };
            let is_match = match way {
                Match::ShorterCopy => fingerprint.matches_first_line(&file)?,
                _ => fingerprint.matches(&file)?,
            };
            if is_match {
                self.unclaimed.remove(index);
                let is_read =
                    listed.role != Role::Current && listed.size <= known.position().offset;
                return Ok(Some(match known.is_retired() && is_read {
                    true => Fate::Unchanged(listed.path),
                    false => Fate::Found(Found::new(file, listed.inode, Some(listed))?),
                }));
            }
        }
        Ok(None)
    }

    /// A rotation that may not be read must not keep the log itself from being read.
    fn open(&mut self, listed: &Listed) -> io::Result<Option<File>> {
        match listed.open() {
            Err(error)
                if error.kind() == io::ErrorKind::PermissionDenied
                    && listed.role != Role::Current =>
            {
                let warning = format!("{} is left out: {error}", listed.path.display());
                if !self.warnings.contains(&warning) {
                    self.warnings.push(warning);
                }
                Ok(None)
            }
            file => file.map(Some),
        }
    }
}

impl Fate {
    pub(super) fn found(&self) -> Option<&Found> {
        if let Self::Found(found) = self { Some(found) } else { None }
    }

    fn is_gone(&self) -> bool {
        matches!(self, Self::Overwritten | Self::Absent)
    }
}

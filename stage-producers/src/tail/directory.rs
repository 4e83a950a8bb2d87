//! The files beside a log, and which of them are named as rotations of it.

use serde::{Deserialize, Serialize};
use std::{
    cmp::Reverse,
    collections::HashSet,
    fs::{self, File, Metadata},
    io, iter,
    path::{Path, PathBuf},
    time::{SystemTime, UNIX_EPOCH},
};

/// What stands between the digits of a rotation's count or date.
const MARKS: &str = ".-_T";

/// A file system reuses the number at once, so the time of birth counts too where it keeps one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Inode {
    /// Where there are no inodes, it is 0.
    number: u64,
    /// In nanoseconds since 1970.
    created: Option<u64>,
}

impl Inode {
    fn of(metadata: &Metadata) -> Self {
        #[cfg(unix)]
        let number = std::os::unix::fs::MetadataExt::ino(metadata);
        #[cfg(not(unix))]
        let number = 0;
        let since = metadata.created().ok().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        Self { number, created: since.map(|it| it.as_nanos() as u64) }
    }

    pub(super) fn is(self, other: Self) -> bool {
        self.number == other.number && self.created.zip(other.created).is_none_or(|it| it.0 == it.1)
    }
}

/// What is known of a file without opening it.
#[derive(Clone)]
pub(super) struct Listed {
    pub(super) path: PathBuf,
    pub(super) inode: Inode,
    pub(super) size: u64,
    modified: SystemTime,
    pub(super) role: Role,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// It is the one that the log's path leads to.
    Current,
    Rotated,
    Other,
}

impl Listed {
    fn new(path: PathBuf, metadata: &Metadata, role: Role) -> Self {
        let modified = metadata.modified().unwrap_or(UNIX_EPOCH);
        Self { path, inode: Inode::of(metadata), size: metadata.len(), modified, role }
    }

    /// When it was last written, in seconds since 1970.
    pub(super) fn modified(&self) -> u64 {
        self.modified.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs())
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        (&self.path, self.inode) == (&other.path, other.inode)
    }

    /// Fails as [`changed`] if the path has come to lead elsewhere.
    pub(super) fn open(&self) -> io::Result<File> {
        match File::open(&self.path) {
            Ok(file) if Inode::of(&file.metadata()?) == self.inode => Ok(file),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(changed()),
        }
    }
}

pub(super) fn changed() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "its files keep changing")
}

pub(super) fn is_deleted(file: &File) -> io::Result<bool> {
    #[cfg(unix)]
    return Ok(std::os::unix::fs::MetadataExt::nlink(&file.metadata()?) == 0);
    #[cfg(not(unix))]
    return file.metadata().map(|_| false);
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

pub(super) fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

/// The file that the log's path leads to now.
pub(super) fn current(log: &Path) -> io::Result<Option<Listed>> {
    match fs::metadata(log) {
        Ok(it) if it.is_file() => Ok(Some(Listed::new(log.into(), &it, Role::Current))),
        Ok(_) => Err(io::Error::other("it is not a regular file; name one, or use `lines`")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// The other files in the log's directory, and in that of its target if it is a link.
fn beside(log: &Path) -> io::Result<Vec<Listed>> {
    let target = target(log);
    let mut directories = Vec::from_iter(fs::canonicalize(parent(log)));
    directories.extend(target.as_deref().map(|it| parent(it).to_owned()));
    directories.dedup();
    let mut files = Vec::new();
    for directory in directories {
        let entries = match fs::read_dir(directory) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => continue,
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            let (path, Ok(metadata)) = (entry.path(), entry.metadata()) else { continue };
            if metadata.is_file() && Some(&path) != target.as_ref() {
                files.push(Listed::new(path, &metadata, Role::Other));
            }
        }
    }
    Ok(files)
}

/// The names that the log's rotations are named after.
fn base_names(log: &Path) -> Vec<String> {
    let mut names = vec![name(log)];
    if let Some(target) = target(log).filter(|_| log.is_symlink()).as_deref().map(name) {
        names.extend(without_date(&target));
        names.push(target);
    }
    names
}

/// A link to `app-20260217.log` leads to `app-20260218.log` next. Both are rotations of `app.log`.
fn without_date(name: &str) -> Option<String> {
    name.match_indices(['.', '-', '_']).find_map(|(start, _)| {
        let rest = Some(&name[start + 1..]).filter(|it| it.starts_with("20"))?;
        let date = rest.split(|it: char| !it.is_ascii_digit() && !MARKS.contains(it)).next()?;
        let date = date.trim_end_matches(|it: char| !it.is_ascii_digit());
        let is_date = date.matches(|it: char| it.is_ascii_digit()).count() >= 8;
        is_date.then(|| [&name[..start], &rest[date.len()..]].concat())
    })
}

/// The files that are named as rotations, but for one of these extensions.
pub(super) fn rotations_with_extension(log: &Path, extensions: &[&str]) -> io::Result<Vec<Listed>> {
    let (names, mut files) = (base_names(log), beside(log)?);
    files.retain(|it| {
        name(&it.path).rsplit_once('.').is_some_and(|(stem, extension)| {
            extensions.contains(&extension) && names.iter().any(|log| is_rotation(stem, log))
        })
    });
    files.sort_by_key(|it| it.modified);
    Ok(files)
}

/// The log's rotations, the oldest first, and then the log. Before them come the files that have
/// another name and one of these `inodes`.
pub(super) fn list(log: &Path, inodes: &[Inode]) -> io::Result<Vec<Listed>> {
    let (current, names, mut files) = (current(log)?, base_names(log), beside(log)?);
    files.retain_mut(|file| {
        if names.iter().any(|log| is_rotation(&name(&file.path), log)) {
            file.role = Role::Rotated;
        }
        file.role == Role::Rotated || cfg!(unix) && inodes.iter().any(|it| it.is(file.inode))
    });
    files.sort_by_cached_key(|it| (it.role == Role::Rotated, it.modified, age_by_name(&it.path)));
    files.extend(current);
    // Of a file with several hard links, the last name counts.
    let mut seen = HashSet::new();
    files.reverse();
    files.retain(|it| !cfg!(unix) || seen.insert((it.inode.number, it.inode.created)));
    files.reverse();
    Ok(files)
}

/// Where the log's path leads, even if there is nothing just now.
fn target(log: &Path) -> Option<PathBuf> {
    let follow = |path: &PathBuf| Some(parent(path).join(fs::read_link(path).ok()?));
    let last = iter::successors(Some(log.to_owned()), follow).take(40).last()?;
    Some(fs::canonicalize(parent(&last)).ok()?.join(last.file_name()?))
}

/// The rotations of `access.log` are such as `access.log.1`, `access.log-20260217`, `access.1.log`
/// and `access-2026-02-17.log`. `access-2.log` is more likely the log of a second server.
fn is_rotation(name: &str, log: &str) -> bool {
    let digits = |mark: &str| {
        let is_plain = mark.chars().all(|it| it.is_ascii_digit() || MARKS.contains(it));
        let count = mark.bytes().filter(u8::is_ascii_digit).count();
        if is_plain && mark.starts_with(['.', '-', '_']) { count } else { 0 }
    };
    let (stem, extension) = log.split_at(log.rfind('.').unwrap_or(log.len()));
    let inner = name.strip_prefix(stem).and_then(|it| it.strip_suffix(extension));
    name.strip_prefix(log).is_some_and(|mark| digits(mark) > 0)
        || inner.is_some_and(|mark| digits(mark) >= if mark.starts_with('.') { 1 } else { 8 })
}

/// Sorts files with equal times. A higher count is older, and a higher date is newer.
fn age_by_name(path: &Path) -> (Reverse<u16>, String) {
    let name = name(path);
    let count = name.rsplit('.').find_map(|it| it.parse().ok().filter(|_| it.len() < 4));
    (Reverse(count.unwrap_or(0)), name)
}

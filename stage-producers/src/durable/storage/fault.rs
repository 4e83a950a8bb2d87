//! What can go wrong with the files, and what the user is told.

use crate::durable::{DurableError, DurableErrorKind};
use rusqlite::{ErrorCode, ffi};
use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

pub(crate) enum Fault {
    Sqlite(rusqlite::Error),
    Io(io::Error),
    Locked,
    Foreign,
    ForeignDatabase,
    NewerVersion {
        found: i64,
        known: i64,
    },
    Damaged,
    ReadOnlyFile(PathBuf, io::Error),
    ReadOnlyFolder(PathBuf, io::Error),
    NoFolder,
    /// The path of the database or of its log no longer leads to the file that is open.
    Unlinked,
    /// Someone else has written to the database or its log.
    Overwritten,
    BackupExists,
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

const LOCKED: &str = "the queue is open elsewhere, and only one process can use it at a time";
const FOREIGN: &str = "this is not a queue file; choose another path";
const DAMAGED: &str =
    "the queue is damaged; restore a copy, or salvage it with sqlite3's `.recover`";
const FULL: &str = "the disk is full, or the file is at a size limit; free some space";
const UNUSABLE: &str = "cannot read or write the file; check the disk and its free space";

impl Fault {
    /// Why the file at `path` could not be opened for writing, or created.
    pub(super) fn opening(path: &Path, error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem if path.is_file() => {
                Self::ReadOnlyFile(path.to_owned(), error)
            }
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                Self::ReadOnlyFolder(path.parent().unwrap_or(path).to_owned(), error)
            }
            ErrorKind::NotFound | ErrorKind::NotADirectory => Self::NoFolder,
            _ => Self::Io(error),
        }
    }

    pub(super) fn is_lack_of_space(&self) -> bool {
        match self {
            // SQLite knows ENOSPC only. A quota or a size limit is just a write that failed.
            Self::Sqlite(error) => error.sqlite_error().is_some_and(|error| {
                error.code == ErrorCode::DiskFull
                    || error.extended_code.get() == ffi::SQLITE_IOERR_WRITE
            }),
            Self::Io(error) => matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
            ),
            _ => false,
        }
    }

    pub(crate) fn explain(&self, path: &Path) -> DurableError {
        use DurableErrorKind::*;
        let (kind, problem) = match self {
            Self::Sqlite(error) => {
                let (kind, advice) = match error.sqlite_error_code() {
                    Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => (Locked, LOCKED),
                    Some(ErrorCode::NotADatabase) => (Foreign, FOREIGN),
                    Some(ErrorCode::DatabaseCorrupt) => (Damaged, DAMAGED),
                    Some(ErrorCode::DiskFull) => (Storage, FULL),
                    Some(ErrorCode::TooBig) => {
                        (Unstorable, "the item is over SQLite's limit of 1 GB; store it elsewhere")
                    }
                    _ => (Storage, UNUSABLE),
                };
                (kind, format!("{advice} ({error})"))
            }
            Self::Io(error) if error.kind() == ErrorKind::IsADirectory => {
                (Storage, "this is a folder; give the path of a file".into())
            }
            Self::Io(error) if self.is_lack_of_space() => (Storage, format!("{FULL} ({error})")),
            Self::Io(error) => (Storage, format!("{UNUSABLE} ({error})")),
            Self::Locked => (Locked, LOCKED.into()),
            Self::Foreign => (Foreign, FOREIGN.into()),
            Self::ForeignDatabase => {
                (Foreign, "this is a SQLite database, but not a queue; choose another path".into())
            }
            Self::NewerVersion { found, known } => (
                NewerVersion,
                format!(
                    "the queue has format {found}, and this release reads up to {known}; upgrade"
                ),
            ),
            Self::Damaged => (Damaged, DAMAGED.into()),
            Self::ReadOnlyFile(file, error) => {
                let advice = "make it writable, since even a pop writes";
                (Storage, format!("the file {} is read-only; {advice} ({error})", file.display()))
            }
            Self::ReadOnlyFolder(folder, error) => {
                let (folder, advice) = (folder.display(), "make it writable, or choose another");
                (Storage, format!("the folder {folder} is read-only; {advice} ({error})"))
            }
            Self::NoFolder => (Storage, "its folder does not exist; create that first".into()),
            Self::Unlinked => {
                let problem = "the file or its -wal was deleted, moved or replaced while open; \
                               take or back up what it holds, then open the queue again";
                (Storage, problem.into())
            }
            Self::Overwritten => {
                let problem = "the file or its -wal was overwritten while open; shut the queue \
                               down, and delete the -wal before you open a restored copy";
                (Damaged, problem.into())
            }
            Self::BackupExists => {
                (Setting, "this file or its -wal exists; choose a new path for the backup".into())
            }
        };
        DurableError::new(kind, path, problem)
    }
}

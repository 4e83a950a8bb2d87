//! The database and its log as the operating system sees them, beside SQLite.
//!
//! What runs at each commit avoids `metadata`. Once a file's times have been read, Linux records its
//! next write with a finer one, and syncing that slows a commit by a quarter.

use super::Fault;
use std::{
    fs::{File, Metadata},
    io::{self, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
};

/// What SQLite adds to a database's name for its write-ahead log.
pub(super) const LOG: &str = "-wal";

/// The first bytes of a SQLite database.
pub(super) type Header = [u8; 100];

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

pub(super) fn read_header(mut file: &File) -> io::Result<Header> {
    let mut header = [0; _];
    file.rewind()?;
    file.read_exact(&mut header).map(|()| header)
}

/// The longest file that this process may write. Past it comes a signal that kills by default.
pub(super) fn size_limit() -> u64 {
    #[cfg(unix)]
    if let Some(limit) = rustix::process::getrlimit(rustix::process::Resource::Fsize).current {
        return limit;
    }
    u64::MAX
}

#[derive(Clone, Copy)]
pub(super) enum Part {
    Database,
    Log,
}

/// Holds the locks.
pub(super) struct Files {
    /// As the user gave it, and so where the next `open` will look.
    path: PathBuf,
    real_path: PathBuf,
    database: File,
    log: File,
    database_identity: Identity,
    log_identity: Identity,
}

/// Changes when someone copies over one of the files, and not when they only read or touch it.
#[derive(PartialEq)]
pub(super) struct Stamp {
    header: Option<Header>,
    lengths: [u64; 2],
}

impl Files {
    pub(super) fn new(
        path: PathBuf,
        real_path: PathBuf,
        database: File,
        log: File,
    ) -> io::Result<Self> {
        let (database_identity, log_identity) =
            (identity(&database.metadata()?), identity(&log.metadata()?));
        Ok(Self { path, real_path, database, log, database_identity, log_identity })
    }

    pub(super) fn real_path(&self) -> &Path {
        &self.real_path
    }

    pub(super) fn metadata(&self) -> io::Result<Metadata> {
        self.database.metadata()
    }

    fn file(&self, part: Part) -> &File {
        match part {
            Part::Database => &self.database,
            Part::Log => &self.log,
        }
    }

    pub(super) fn len(&self, part: Part) -> io::Result<u64> {
        self.file(part).seek(SeekFrom::End(0))
    }

    pub(super) fn stamp(&self) -> io::Result<Stamp> {
        let lengths = [self.len(Part::Database)?, self.len(Part::Log)?];
        Ok(Stamp { header: read_header(&self.database).ok(), lengths })
    }

    /// Fails unless the next `open` would find these files.
    pub(super) fn check_linked(&self) -> Result<(), Fault> {
        match leads_to(&self.path, self.database_identity) && self.is_log_linked() {
            true => Ok(()),
            false => Err(Fault::Unlinked),
        }
    }

    pub(super) fn is_log_linked(&self) -> bool {
        leads_to(&beside(&self.real_path, LOG), self.log_identity)
    }

    /// Gives a file at least `bytes` of the disk. SQLite ignores zeros past the end of either.
    pub(super) fn allocate(&self, part: Part, bytes: u64) -> io::Result<()> {
        let (mut file, before) = (self.file(part), self.len(part)?);
        if bytes <= before {
            return Ok(());
        }
        if bytes > size_limit() {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        // There this allocates, and a write could meet the bytes that SQLite has locked.
        if cfg!(windows) {
            return file.set_len(bytes);
        }
        file.seek(SeekFrom::Start(before))?;
        let mut zeros = io::BufReader::with_capacity(64 << 10, io::repeat(0).take(bytes - before));
        io::copy(&mut zeros, &mut file).map(drop).inspect_err(|_| drop(file.set_len(before)))
    }
}

/// A device and an inode.
type Identity = (u64, u64);

#[cfg(unix)]
fn identity(file: &Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

/// Windows lets nobody delete or rename a file that SQLite has open.
#[cfg(not(unix))]
fn identity(_: &Metadata) -> Identity {
    (0, 0)
}

fn leads_to(path: &Path, open: Identity) -> bool {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
        if let Ok(file) = statx(CWD, path, AtFlags::empty(), StatxFlags::INO)
            && (makedev(file.stx_dev_major, file.stx_dev_minor), file.stx_ino) == open
        {
            return true;
        }
    }
    match path.metadata() {
        Ok(file) => identity(&file) == open,
        // A process that has given up its privileges may be unable to look, yet able to write.
        Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
    }
}

//! The database and its log as the operating system sees them, beside SQLite.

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
    if let Ok((limit, _)) =
        nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_FSIZE)
    {
        return limit as _;
    }
    u64::MAX
}

/// Holds the locks.
pub(super) struct Files {
    /// As the user gave it, and so where the next `open` will look.
    path: PathBuf,
    real_path: PathBuf,
    database: File,
    log: File,
}

/// Changes when someone copies over one of the files, and not when they only read or touch it.
#[derive(PartialEq)]
pub(super) struct Stamp {
    header: Option<Header>,
    lengths: [u64; 2],
}

impl Files {
    pub(super) fn new(path: PathBuf, real_path: PathBuf, database: File, log: File) -> Self {
        Self { path, real_path, database, log }
    }

    pub(super) fn real_path(&self) -> &Path {
        &self.real_path
    }

    pub(super) fn metadata(&self) -> io::Result<Metadata> {
        self.database.metadata()
    }

    pub(super) fn log_len(&self) -> io::Result<u64> {
        Ok(self.log.metadata()?.len())
    }

    pub(super) fn stamp(&self) -> io::Result<Stamp> {
        let lengths = [self.metadata()?.len(), self.log_len()?];
        Ok(Stamp { header: read_header(&self.database).ok(), lengths })
    }

    /// Fails unless the next `open` would find these files.
    pub(super) fn check_linked(&self) -> Result<(), Fault> {
        match leads_to(&self.path, &self.database)? && self.is_log_linked()? {
            true => Ok(()),
            false => Err(Fault::Unlinked),
        }
    }

    pub(super) fn is_log_linked(&self) -> io::Result<bool> {
        leads_to(&beside(&self.real_path, LOG), &self.log)
    }

    /// Gives the database at least `len` bytes of the disk. SQLite ignores those past its last page.
    pub(super) fn allocate(&self, len: u64) -> io::Result<()> {
        let (mut file, before) = (&self.database, self.metadata()?.len());
        if len <= before {
            return Ok(());
        }
        if len > size_limit() {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        // There this allocates, and a write could meet the bytes that SQLite has locked.
        if cfg!(windows) {
            return file.set_len(len);
        }
        file.seek(SeekFrom::Start(before))?;
        let mut zeros = io::BufReader::with_capacity(64 << 10, io::repeat(0).take(len - before));
        io::copy(&mut zeros, &mut file).map(drop).inspect_err(|_| drop(file.set_len(before)))
    }
}

#[cfg(unix)]
fn leads_to(path: &Path, file: &File) -> io::Result<bool> {
    use io::ErrorKind::{NotADirectory, NotFound};
    use std::os::unix::fs::MetadataExt;
    match (path.metadata(), file.metadata()?) {
        (Ok(named), open) => Ok((named.dev(), named.ino()) == (open.dev(), open.ino())),
        (Err(error), _) if matches!(error.kind(), NotFound | NotADirectory) => Ok(false),
        // A process that has given up its privileges may be unable to look, yet able to write.
        (Err(_), open) => Ok(open.nlink() > 0),
    }
}

/// Windows lets nobody delete or rename a file that SQLite has open.
#[cfg(not(unix))]
fn leads_to(_: &Path, _: &File) -> io::Result<bool> {
    Ok(true)
}

//! A file that only takes up space. A push must leave it full, and pops and acks can spend it.

use super::{
    Fault,
    files::{Files, Part, beside, size_limit},
};
use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

/// For whoever wonders what the file is. It is never read.
const LABEL: &[u8] = b"Space kept for draining a Stage queue, version 1. It holds no items.\n";

const BLOCK: u64 = 64 << 10;

pub(super) struct Reserve {
    path: PathBuf,
    database: PathBuf,
}

impl Reserve {
    pub(super) fn new(database: &Path) -> Self {
        let path = beside(database, "-stage-reserve");
        Self { path, database: database.to_owned() }
    }

    /// Not remembered, because someone who is short of space may delete the file.
    pub(super) fn len(&self) -> u64 {
        self.path.metadata().map_or(0, |file| file.len())
    }

    fn open(&self) -> io::Result<File> {
        let file = File::options().append(true).create(true).open(&self.path)?;
        // As SQLite does for the log, so that one run as root does not lock the owner out.
        if let Ok(database) = self.database.metadata()
            && file.metadata()?.len() == 0
        {
            let _ = file.set_permissions(database.permissions());
            #[cfg(unix)]
            {
                use std::os::unix::fs::{MetadataExt, fchown};
                let _ = fchown(&file, Some(database.uid()), Some(database.gid()));
            }
        }
        Ok(file)
    }

    /// Makes it hold at least `bytes`. If that fails, it keeps what it got.
    pub(super) fn resize(&self, bytes: u64) -> Result<(), Fault> {
        let (target, len) = (bytes.next_multiple_of(BLOCK).min(size_limit()), self.len());
        if len / 2 > target {
            self.release(len - target);
        }
        if len < bytes.min(target) { self.grow(len, target) } else { Ok(()) }
    }

    fn grow(&self, mut len: u64, target: u64) -> Result<(), Fault> {
        let mut file = self.open().map_err(|error| Fault::opening(&self.path, error))?;
        let (mut block, mut random) = (vec![0; BLOCK as usize], fastrand::Rng::new());
        while len < target {
            // Zeros would take no space on a file system that compresses.
            random.fill(&mut block);
            if len == 0 {
                block[..LABEL.len()].copy_from_slice(LABEL);
            }
            let more = BLOCK.min(target - len);
            file.write_all(&block[..more as usize])?;
            len += more;
        }
        Ok(())
    }

    /// Gives up to `bytes` back to the disk. False if there is nothing to give.
    pub(super) fn release(&self, bytes: u64) -> bool {
        let len = self.len();
        let file = File::options().write(true).open(&self.path);
        len > 0 && file.and_then(|file| file.set_len(len.saturating_sub(bytes))).is_ok()
    }

    /// Allocates `bytes` for a file, from the reserve if the disk has none. It moves a block at a
    /// time, since another program can take whatever is free.
    pub(super) fn spend_on(&self, files: &Files, part: Part, bytes: u64) -> io::Result<()> {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        let mut len = files.len(part)?;
        while len < bytes {
            let more = BLOCK.min(bytes - len);
            match files.allocate(part, len + more) {
                Ok(()) => len += more,
                Err(error)
                    if matches!(error.kind(), StorageFull | QuotaExceeded)
                        && self.release(more) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(super) fn remove(&self) {
        let _ = fs::remove_file(&self.path);
    }
}

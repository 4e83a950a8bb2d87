//! A file that only takes up space. A push must leave it full, and pops and acks can spend it.

use super::{
    Fault,
    files::{beside, size_limit},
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
    /// The length that it has when it is full.
    target: u64,
}

fn round(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK).min(size_limit())
}

impl Reserve {
    pub(super) fn new(database: &Path, bytes: u64) -> Self {
        let path = beside(database, "-stage-reserve");
        Self { path, database: database.to_owned(), target: round(bytes) }
    }

    /// Not remembered, because someone who is short of space may delete the file.
    fn len(&self) -> u64 {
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

    fn truncate(&self, len: u64) -> io::Result<()> {
        File::options().write(true).open(&self.path)?.set_len(len)
    }

    /// How much it lacks of being full.
    pub(super) fn shortfall(&self) -> u64 {
        self.target.saturating_sub(self.len())
    }

    /// Makes it hold at least `bytes`. If that fails, it keeps no more than it needed before.
    pub(super) fn resize(&mut self, bytes: u64) -> Result<(), Fault> {
        let (target, len) = (round(bytes), self.len());
        if len < target {
            self.grow(len, target).inspect_err(|_| self.trim(self.target))?;
        } else if len / 2 > target {
            self.trim(target);
        }
        self.target = target;
        Ok(())
    }

    /// Takes back what it has lost, or as much of that as the disk has.
    pub(super) fn refill(&mut self) -> Result<(), Fault> {
        self.resize(self.target)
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

    fn trim(&self, len: u64) {
        if self.len() > len {
            let _ = self.truncate(len);
        }
    }

    /// Gives up to `bytes` back to the disk. False if there is nothing to give.
    pub(super) fn release(&self, bytes: u64) -> bool {
        let len = self.len();
        len > 0 && self.truncate(len.saturating_sub(bytes)).is_ok()
    }

    pub(super) fn remove(&self) {
        let _ = fs::remove_file(&self.path);
    }
}

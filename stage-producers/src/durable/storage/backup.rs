//! Copies the database a piece at a time. SQLite applies to the copy what is committed meanwhile.

use super::{
    Fault, Store,
    files::{LOG, beside},
    lock::connect,
};
use rusqlite::backup::{self, StepResult};
use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};
use tempfile::NamedTempFile;

const PAGES_PER_STEP: i32 = 256;

/// A copy under a temporary name, which is deleted if it is dropped.
pub(crate) struct Backup {
    copy: NamedTempFile,
    path: PathBuf,
}

impl Backup {
    /// Makes the copy, and calls `between` after each step.
    pub(crate) fn copy<'a>(
        store: &mut Store<'a>,
        path: &Path,
        mut between: impl FnMut(&mut Store<'a>),
    ) -> Result<Self, Fault> {
        let path = std::path::absolute(path)?;
        // An old log would be applied to the copy when that is opened.
        if path.symlink_metadata().is_ok() || beside(&path, LOG).exists() {
            return Err(Fault::BackupExists);
        }
        let copy = tempfile::Builder::new()
            .prefix(".stage-backup-")
            .tempfile_in(path.parent().unwrap_or(&path))
            .map_err(|error| Fault::opening(&path, error))?;
        let mut target = connect(copy.path())?;
        target.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")?;
        let steps = backup::Backup::new(store.connection(), &mut target)?;
        let (mut pages, mut remaining) = (PAGES_PER_STEP, i32::MAX);
        loop {
            store.check_untouched()?;
            match steps.step(pages)? {
                StepResult::Done => break,
                StepResult::More => between(store),
                _ => return Err(Fault::Locked),
            }
            // Pushes can outrun it, and a rollback starts it again.
            if steps.progress().remaining >= remaining {
                pages = pages.saturating_mul(2);
            }
            remaining = steps.progress().remaining;
        }
        // Not every file system has permissions.
        let _ = copy.as_file().set_permissions(store.files().metadata()?.permissions());
        Ok(Self { copy, path })
    }

    /// Waits for the copy to be on disk, and only then gives it its name.
    pub(crate) fn finish(self) -> Result<(), Fault> {
        self.copy.as_file().sync_all()?;
        match self.copy.persist_noclobber(&self.path).map_err(|failed| failed.error) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Fault::BackupExists),
            Err(error) => Err(error.into()),
            Ok(_) => match self.path.parent() {
                Some(folder) if cfg!(unix) => Ok(std::fs::File::open(folder)?.sync_all()?),
                _ => Ok(()),
            },
        }
    }
}

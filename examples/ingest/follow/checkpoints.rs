use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

/// The checkpoints of a database's logs. They lie beside it, named as `ingest.db.1a2b3c4d.checkpoint`.
pub struct Checkpoints {
    directory: PathBuf,
    prefix: String,
}

/// One spelling of a file's directory, and its name. The file need not exist.
fn locate(path: &Path) -> (PathBuf, &Path) {
    let parent = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(".".as_ref());
    let name = path.file_name().unwrap_or_default();
    (fs::canonicalize(parent).unwrap_or_else(|_| parent.into()), name.as_ref())
}

impl Checkpoints {
    pub fn beside(db: &Path) -> Self {
        let (directory, name) = locate(db);
        Self { directory, prefix: format!("{}.", name.display()) }
    }

    /// A log in or below the database's directory keeps its checkpoint if both are moved.
    pub fn of(&self, log: &Path) -> PathBuf {
        let (directory, name) = locate(log);
        let path = directory.strip_prefix(&self.directory).unwrap_or(&directory).join(name);
        let mut hash = flate2::Crc::new();
        hash.update(path.as_os_str().as_bytes());
        self.directory.join(format!("{}{:08x}.checkpoint", self.prefix, hash.sum()))
    }

    pub fn files_of(&self, log: &Path) -> [PathBuf; 2] {
        [self.of(log), self.of(log).with_added_extension("lock")]
    }

    /// Fails if a run with `--follow` has any of them open. It needs its tables to stay.
    pub fn check_unused(&self) -> Result<(), String> {
        let is_locked = |checkpoint: &PathBuf| {
            let lock = File::open(checkpoint.with_added_extension("lock"));
            lock.is_ok_and(|it| matches!(it.try_lock_shared(), Err(TryLockError::WouldBlock)))
        };
        match self.all().unwrap_or_default().iter().any(is_locked) {
            true => {
                Err("`ingest --follow` is using the database; stop it, or name another --db".into())
            }
            false => Ok(()),
        }
    }

    /// Those of a database that was deleted would keep lines out of the new one.
    pub fn remove_all(&self) -> Result<(), String> {
        let removed = self.all().and_then(|all| all.iter().try_for_each(fs::remove_file));
        removed.map_err(|error| format!("cannot remove old checkpoints: {error}"))
    }

    fn all(&self) -> io::Result<Vec<PathBuf>> {
        let is_ours = |path: &PathBuf| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let hash =
                name.strip_prefix(&self.prefix).and_then(|it| it.strip_suffix(".checkpoint"));
            hash.is_some_and(|it| it.len() == 8 && u32::from_str_radix(it, 16).is_ok())
        };
        let paths = fs::read_dir(&self.directory)?.map(|entry| Ok(entry?.path()));
        paths.filter(|it| it.as_ref().map_or(true, is_ours)).collect()
    }
}

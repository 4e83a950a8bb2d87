//! Keeps a queue's file to one user.
//!
//! On Unix, SQLite's lock belongs to the process, which loses it on closing any descriptor of the
//! file, as `fs::copy` does. So SQLite is told not to lock, and the queue holds a lock that belongs
//! to its own descriptor. That one conflicts with SQLite's, and so keeps other programs out too.
//! On Windows, SQLite's lock belongs to its handle already.

use super::Fault;
use rusqlite::{Connection, OpenFlags};
use std::{
    fs::{File, TryLockError},
    path::Path,
    time::{Duration, Instant},
};

/// A queue that was just dropped takes a moment to let go of its file.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(10);

/// Locks `file` until it is closed.
pub(super) fn lock(file: &File) -> Result<(), Fault> {
    let began = Instant::now();
    loop {
        match try_lock(file) {
            Ok(()) => return Ok(()),
            Err(TryLockError::WouldBlock) if began.elapsed() < PATIENCE => std::thread::sleep(POLL),
            Err(TryLockError::WouldBlock) => return Err(Fault::Locked),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
}

/// On Linux, `flock` does not conflict with SQLite's lock. An open file description lock does.
#[cfg(any(target_os = "linux", target_os = "android"))]
fn try_lock(file: &File) -> Result<(), TryLockError> {
    use nix::{errno::Errno, fcntl, libc};
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let whole = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
    match fcntl::fcntl(file, fcntl::FcntlArg::F_OFD_SETLK(&whole)) {
        Ok(_) => Ok(()),
        Err(Errno::EAGAIN | Errno::EACCES) => Err(TryLockError::WouldBlock),
        // The kernel has no such locks.
        Err(Errno::EINVAL) => file.try_lock(),
        Err(error) => Err(TryLockError::Error(error.into())),
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn try_lock(file: &File) -> Result<(), TryLockError> {
    if cfg!(unix) { file.try_lock() } else { Ok(()) }
}

/// Connects to a database that nobody else can be using.
pub(super) fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let db = match cfg!(unix) {
        true => Connection::open_with_flags_and_vfs(path, flags, "unix-none")?,
        false => Connection::open_with_flags(path, flags)?,
    };
    db.busy_timeout(PATIENCE)?;
    // This also keeps the log's index in memory, with no `-shm` file.
    db.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
    Ok(db)
}

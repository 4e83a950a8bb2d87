use std::{error::Error, fmt, path::Path};

/// A [`DurableQueue`](super::DurableQueue) could not do something. Its file is as it was before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DurableError {
    kind: DurableErrorKind,
    text: String,
}

/// What kind of [`DurableError`] it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DurableErrorKind {
    /// The file is open elsewhere, in this process or another.
    Locked,
    /// The file is not a queue.
    Foreign,
    /// The file was written by a later release.
    NewerVersion,
    /// The file is damaged, or was overwritten while open.
    Damaged,
    /// The disk is full, or the file is read-only, gone, or cannot be read or written.
    Storage,
    /// The item cannot be stored as JSON and read back unchanged.
    Unstorable,
    /// A setting, or the path of a backup, has a value that cannot work.
    Setting,
    /// The queue is at its capacity. Only the `try_` methods give this.
    Full,
    /// No room, or no item, came in time. Only the `_timeout` methods give this.
    Timeout,
    /// The queue is closed.
    Closed,
}

impl DurableError {
    pub(super) fn new(kind: DurableErrorKind, path: &Path, problem: impl fmt::Display) -> Self {
        Self { kind, text: format!("{}: {problem}", path.display()) }
    }

    /// What kind of error it is.
    pub fn kind(&self) -> DurableErrorKind {
        self.kind
    }
}

impl fmt::Display for DurableError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Error for DurableError {}

/// A push failed and stored nothing. What was pushed comes back in the error.
pub struct DurablePushError<T> {
    pub(super) item: T,
    pub(super) error: DurableError,
}

impl<T> DurablePushError<T> {
    /// What was pushed.
    pub fn into_inner(self) -> T {
        self.item
    }

    /// Why it was not stored.
    pub fn error(&self) -> &DurableError {
        &self.error
    }
}

impl<T> fmt::Debug for DurablePushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DurablePushError").field(&self.error).finish()
    }
}

impl<T> fmt::Display for DurablePushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> Error for DurablePushError<T> {}

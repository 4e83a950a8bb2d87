use crate::Failure;
use std::{error::Error, fmt, sync::Arc, time::Duration};

/// A setting has a value that cannot work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SettingError {
    setting: String,
    problem: String,
}

impl SettingError {
    /// `problem` follows the setting's name in the message, and should say what to do instead.
    pub fn new(setting: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { setting: setting.into(), problem: problem.into() }
    }

    /// Checks that a count is at least 1 and at most `limit`.
    pub fn check_count(setting: &str, value: usize, limit: usize) -> Result<(), Self> {
        if (1..=limit).contains(&value) {
            return Ok(());
        }
        Err(Self::new(setting, format!("is {value}; set it between 1 and {limit}")))
    }

    /// Checks that a duration is not zero.
    pub fn check_duration(setting: &str, value: Duration) -> Result<(), Self> {
        if value.is_zero() {
            return Err(Self::new(setting, "is zero; set a longer time"));
        }
        Ok(())
    }

    /// The name of the setting.
    pub fn setting(&self) -> &str {
        &self.setting
    }
}

impl fmt::Display for SettingError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` {}", self.setting, self.problem)
    }
}

impl Error for SettingError {}

/// A stage could not start, or ended with a failure.
#[derive(Clone, Debug)]
pub struct StageError {
    stage: Arc<str>,
    cause: Failure,
}

impl StageError {
    pub(crate) fn new(stage: &Arc<str>, cause: impl Into<Failure>) -> Self {
        Self { stage: stage.clone(), cause: cause.into() }
    }

    /// The name of the stage where the failure began, which may be upstream of the one asked.
    pub fn stage(&self) -> &str {
        &self.stage
    }

    /// What went wrong. For a bad setting it holds a [`SettingError`].
    pub fn failure(&self) -> &Failure {
        &self.cause
    }
}

impl fmt::Display for StageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stage `{}` failed: {}", self.stage, self.cause)
    }
}

impl Error for StageError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.cause.as_error())
    }
}

/// A closure could not be run on a stage's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallError {
    /// A callback held the state for the whole timeout. The closure has not run and will not.
    Busy,
    /// Too many closures are waiting already.
    Full,
    /// The stage has ended, or the closure panicked.
    Ended,
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Busy => {
                "the stage stayed in one callback for the whole timeout; a producer that waits \
                 for data should wrap the wait in `Emitter::until_interrupted`"
            }
            Self::Full => {
                "too many calls are waiting for the stage; await each `call` before the next"
            }
            Self::Ended => "the stage ended before the call returned",
        })
    }
}

impl Error for CallError {}

/// An item was refused. It comes back in the error.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PushError<T> {
    /// There is no room now. Only the `try_` methods give this.
    Full(T),
    /// No room came in time. Only the `_timeout` methods give this.
    Timeout(T),
    /// The receiving side takes no more items.
    Closed(T),
}

impl<T> PushError<T> {
    /// The refused item.
    pub fn into_inner(self) -> T {
        match self {
            Self::Full(item) | Self::Timeout(item) | Self::Closed(item) => item,
        }
    }

    /// The same error around another item.
    pub fn map<U>(self, f: impl FnOnce(T) -> U) -> PushError<U> {
        match self {
            Self::Full(item) => PushError::Full(f(item)),
            Self::Timeout(item) => PushError::Timeout(f(item)),
            Self::Closed(item) => PushError::Closed(f(item)),
        }
    }
}

impl<T> fmt::Debug for PushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full(_) => "Full(..)",
            Self::Timeout(_) => "Timeout(..)",
            Self::Closed(_) => "Closed(..)",
        })
    }
}

impl<T> fmt::Display for PushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full(_) => "full: there is no room for the item now",
            Self::Timeout(_) => "timed out waiting for room",
            Self::Closed(_) => "closed: no more items are taken",
        })
    }
}

impl<T> Error for PushError<T> {}

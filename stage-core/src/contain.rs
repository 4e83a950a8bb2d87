//! Drops values whose destructors may panic.
//!
//! Such a panic would end the task that drops the value, and a second one during the unwinding
//! would abort the process. Here each is caught, and each thread logs at most five in ten seconds.
//! This is for code that holds values on behalf of others, such as a producer with a buffer of its
//! own.
//!
//! ```
//! struct Faulty;
//!
//! impl Drop for Faulty {
//!     fn drop(&mut self) {
//!         panic!("in a destructor");
//!     }
//! }
//!
//! stage_core::contain::discard_each(vec![Faulty, Faulty]);
//! ```

use crate::{isolate::catch_sync, log_limit::LogLimit};
use std::{
    mem,
    ops::{Deref, DerefMut},
};

/// Drops `value`, and logs a panic in its destructor.
#[inline]
pub fn discard<T>(value: T) {
    if std::mem::needs_drop::<T>() {
        log_panic(|| drop(value));
    }
}

/// [Discards](discard) the values one at a time.
#[inline]
pub fn discard_each<T>(values: impl IntoIterator<Item = T>) {
    values.into_iter().for_each(discard);
}

/// Runs code that drops something, and logs its panic.
#[inline]
pub(crate) fn log_panic(dropping: impl FnOnce()) {
    #[cold]
    fn log(error: &crate::Failure) {
        // A value does not know its stage. With a limit for the whole process, a flood on one
        // runtime would hide the panics on another, whose clock may differ too.
        thread_local! {
            static LOG: LogLimit = const { LogLimit::new(5) };
        }
        if let Some(suppressed) = LOG.with(LogLimit::admit) {
            tracing::error!(%error, suppressed, "a destructor panicked");
        }
    }

    if let Err(error) = catch_sync(dropping) {
        log(&error);
    }
}

/// A value that is [discarded](discard) when this is dropped.
#[derive(Debug)]
pub struct Contained<T>(Option<T>);

const PRESENT: &str = "the value is taken only when its container goes";

impl<T> Contained<T> {
    /// Wraps `value`.
    #[inline]
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    /// Gives the value back.
    #[inline]
    pub fn into_inner(mut self) -> T {
        let value = self.0.take();
        mem::forget(self);
        value.expect(PRESENT)
    }
}

impl<T> Deref for Contained<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect(PRESENT)
    }
}

impl<T> DerefMut for Contained<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect(PRESENT)
    }
}

impl<T> Drop for Contained<T> {
    #[inline]
    fn drop(&mut self) {
        log_panic(|| self.0 = None);
    }
}

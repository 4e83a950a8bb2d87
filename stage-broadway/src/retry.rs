use crate::{Backoff, Failure, SettingError};
use stage_core::{contain::Contained, host::catch_sync};
use std::{sync::Arc, time::Duration};

/// How often a step or a batcher tries work that has failed transiently, before the message follows
/// its source's [`FailurePolicy`](crate::FailurePolicy). The default is once: no retry.
///
/// A message that waits for its next try holds no worker, and keeps its place in its key's order.
#[derive(Clone, Debug)]
pub struct Retry {
    pub(crate) attempts: u32,
    pub(crate) backoff: Backoff,
}

impl Retry {
    /// Up to `attempts` tries, the first included.
    ///
    /// The wait doubles from 100 ms to 30 s, each shortened at random by up to half.
    pub fn attempts(attempts: u32) -> Self {
        Self { attempts, backoff: Backoff::default() }
    }

    /// Sets the waits between tries.
    #[must_use]
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    /// The wait before the try after `attempt`, if there is to be one.
    pub(crate) fn delay(&self, attempt: u32, failure: &Failure) -> Option<Duration> {
        let delay = self.backoff.delay(attempt).map(|own| failure.retry_delay().unwrap_or(own));
        delay.filter(|_| attempt < self.attempts && !failure.is_permanent() && !failure.is_snooze())
    }

    pub(crate) fn check(&self, setting: &str) -> Result<(), SettingError> {
        if self.attempts == 0 {
            let problem = "is 0; it counts the first try, so set 1 for no retry";
            return Err(SettingError::new(format!("{setting}.attempts"), problem));
        }
        self.backoff.check(&format!("{setting}.backoff"))
    }
}

impl Default for Retry {
    fn default() -> Self {
        Self::attempts(1)
    }
}

/// What a step or a batcher makes of a failure. See
/// [`PipelineBuilder::classify`](crate::PipelineBuilder::classify).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FailureClass {
    /// Trying again may help.
    Transient,
    /// It cannot, as with [`Failure::permanent`].
    Permanent,
    /// It may after this long, as with [`Failure::retry_after`].
    RetryAfter(Duration),
}

type Classify = Contained<Box<dyn Fn(&Failure) -> FailureClass + Send + Sync>>;

/// The user's `classify`, if there is one.
#[derive(Clone, Default)]
pub(crate) struct Classifier(Option<Arc<Classify>>);

impl Classifier {
    pub(crate) fn new(classify: impl Fn(&Failure) -> FailureClass + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(Contained::new(Box::new(classify)))))
    }

    /// A failure stays as it is if its handler has classed it, or if `classify` panics.
    pub(crate) fn apply(&self, failure: Failure) -> Failure {
        let is_classed = failure.is_permanent() || failure.retry_delay().is_some();
        let classify = self.0.as_ref().filter(|_| !is_classed);
        match classify.and_then(|classify| catch_sync(|| classify(&failure)).ok()) {
            Some(FailureClass::Permanent) => Failure::permanent(failure),
            Some(FailureClass::RetryAfter(delay)) => Failure::retry_after(failure, delay),
            Some(FailureClass::Transient) | None => failure,
        }
    }
}

use crate::contain::Contained;
use std::{
    any::{Any, type_name},
    error::Error,
    fmt,
    sync::Arc,
    time::Duration,
};

type BoxError = Box<dyn Error + Send + Sync>;

/// Why a callback, a message or a job failed. Cheap to clone.
///
/// `?` converts a string, any error that is `Send + Sync`, a `Box<dyn Error + Send + Sync>` and an
/// `anyhow::Error` into it. A plain `Box<dyn Error>` cannot cross threads, so keep its text instead:
/// `.map_err(|error| error.to_string())?`.
///
/// It is transient, which means that trying again may help, unless made with
/// [`Failure::permanent`].
///
/// The conversion is why `Failure` cannot implement [`Error`] itself; use
/// [`into_error`](Failure::into_error) where one is needed.
#[derive(Clone)]
pub struct Failure(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    cause: Arc<dyn AsRef<dyn Error + Send + Sync> + Send + Sync>,
    kind: FailureKind,
    /// The cause only wraps the user's error, which is among its sources.
    is_report: bool,
    permanent: bool,
    retry_delay: Option<Duration>,
    step: Option<Arc<str>>,
}

/// The user's error, which is dropped wherever the last clone of its failure is.
struct Cause<R>(Contained<R>);

impl<R: AsRef<dyn Error + Send + Sync>> AsRef<dyn Error + Send + Sync> for Cause<R> {
    fn as_ref(&self) -> &(dyn Error + Send + Sync + 'static) {
        (*self.0).as_ref()
    }
}

/// How a [`Failure`] came about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FailureKind {
    /// An error was returned.
    Error,
    /// The code panicked.
    Panic,
    /// The code ran past a timeout or the shutdown deadline.
    Timeout,
}

impl Failure {
    /// A failure that trying again may cure.
    pub fn transient(cause: impl Into<Failure>) -> Self {
        cause.into().with_permanence(false)
    }

    /// A failure that is never retried.
    pub fn permanent(cause: impl Into<Failure>) -> Self {
        cause.into().with_permanence(true)
    }

    /// A transient failure whose next try should come after `delay`, as an HTTP 429 may say.
    ///
    /// The delay replaces a pipeline's back-off. If no try is left and the source's failure action
    /// is to requeue, the message is requeued after the delay.
    pub fn retry_after(cause: impl Into<Failure>, delay: Duration) -> Self {
        cause.into().with(|inner| (inner.permanent, inner.retry_delay) = (false, Some(delay)))
    }

    /// A transient failure from an `anyhow::Error`, an `eyre::Report` or the like.
    ///
    /// `?` converts those too, but they then hide their outermost error from
    /// [`downcast_ref`](Self::downcast_ref). After this, all their errors can be reached.
    pub fn from_report(
        report: impl AsRef<dyn Error + Send + Sync> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Inner {
            cause: Arc::new(Cause(Contained::new(report))),
            kind: FailureKind::Error,
            is_report: true,
            permanent: false,
            retry_delay: None,
            step: None,
        }))
    }

    /// The transient failure of work that did not finish within `limit`.
    pub fn timeout(limit: Duration) -> Self {
        Self::new(FailureKind::Timeout, format!("timed out after {limit:?}").into())
    }

    /// The transient failure of work that panicked with `payload`.
    pub fn panic(payload: Box<dyn Any + Send>) -> Self {
        let payload = Contained::new(payload);
        let text = payload
            .downcast_ref::<&str>()
            .copied()
            .or_else(|| payload.downcast_ref::<String>().map(String::as_str))
            .unwrap_or("(no message)");
        Self::new(FailureKind::Panic, format!("panicked: {text}").into())
    }

    pub(crate) fn new(kind: FailureKind, cause: BoxError) -> Self {
        Self::from_report(cause).with(|inner| (inner.kind, inner.is_report) = (kind, false))
    }

    fn with(mut self, change: impl FnOnce(&mut Inner)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    fn with_permanence(self, permanent: bool) -> Self {
        self.with(|inner| (inner.permanent, inner.retry_delay) = (permanent, None))
    }

    /// The same failure, as one of the step with this name.
    #[must_use]
    pub fn in_step(self, name: impl Into<Arc<str>>) -> Self {
        self.with(|inner| inner.step = Some(name.into()))
    }

    /// The step in which a message has failed, if its pipeline has several. The failure's text
    /// then begins with it too.
    pub fn step(&self) -> Option<&str> {
        self.0.step.as_deref()
    }

    /// Whether retrying is ruled out.
    pub fn is_permanent(&self) -> bool {
        self.0.permanent
    }

    /// The delay that [`retry_after`](Self::retry_after) was given.
    pub fn retry_delay(&self) -> Option<Duration> {
        self.0.retry_delay
    }

    /// Whether this was an error, a panic or a timeout.
    pub fn kind(&self) -> FailureKind {
        self.0.kind
    }

    /// The error that this failure was made from.
    pub fn as_error(&self) -> &(dyn Error + Send + Sync + 'static) {
        (*self.0.cause).as_ref()
    }

    /// The original error, if it is an `E`.
    ///
    /// It looks through the `context` of an `anyhow::Error`. One that has no context hides its
    /// error when `?` converts it, so use [`from_report`](Self::from_report) for that.
    pub fn downcast_ref<E: Error + 'static>(&self) -> Option<&E> {
        let depth = if self.0.is_report { usize::MAX } else { 1 };
        self.chain().take(depth).find_map(<dyn Error>::downcast_ref)
    }

    fn chain(&self) -> impl Iterator<Item = &(dyn Error + 'static)> {
        std::iter::successors(Some(self.as_error() as &dyn Error), |&error| error.source())
    }

    /// This failure as a standard error. Converting that back gives the same failure.
    pub fn into_error(self) -> Box<dyn Error + Send + Sync> {
        Box::new(AsError(self))
    }
}

impl<E: Into<BoxError>> From<E> for Failure {
    fn from(cause: E) -> Self {
        match cause.into().downcast::<AsError>() {
            Ok(wrapped) => wrapped.0,
            // `E` may borrow, so its name is all that can be known of it.
            Err(cause) if type_name::<E>() == "anyhow::Error" => Self::from_report(cause),
            Err(cause) => Self::new(FailureKind::Error, cause),
        }
    }
}

#[derive(Debug)]
struct AsError(Failure);

impl fmt::Display for AsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl Error for AsError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.0.as_error())
    }
}

impl From<Failure> for Box<dyn Error> {
    fn from(failure: Failure) -> Self {
        failure.into_error()
    }
}

/// Prints the error and each of its sources that adds something.
impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.as_error().to_string();
        for source in self.chain().skip(1) {
            let source = source.to_string();
            if !text.contains(&source) {
                text = format!("{text}: {source}");
            }
        }
        match self.step() {
            Some(step) => f.pad(&format!("step `{step}`: {text}")),
            None => f.pad(&text),
        }
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Failure")
            .field("cause", &self.to_string())
            .field("kind", &self.0.kind)
            .field("permanent", &self.0.permanent)
            .finish()
    }
}

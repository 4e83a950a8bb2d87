use std::{any::Any, error::Error, fmt, sync::Arc, time::Duration};

type BoxError = Box<dyn Error + Send + Sync>;

/// Why a callback, a message or a job failed. Cheap to clone.
///
/// Any error or string converts into it, so `?` works. It is transient, which means that trying
/// again may help, unless made with [`Failure::permanent`].
///
/// That conversion is why `Failure` cannot implement [`Error`] itself; use
/// [`into_error`](Failure::into_error) where one is needed.
#[derive(Clone)]
pub struct Failure(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    cause: Arc<dyn Error + Send + Sync>,
    kind: FailureKind,
    permanent: bool,
    step: Option<Arc<str>>,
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

    /// The transient failure of work that did not finish within `limit`.
    pub fn timeout(limit: Duration) -> Self {
        Self::new(FailureKind::Timeout, format!("timed out after {limit:?}").into())
    }

    /// The transient failure of work that panicked with `payload`.
    pub fn panic(payload: Box<dyn Any + Send>) -> Self {
        let text = payload
            .downcast_ref::<&str>()
            .copied()
            .or_else(|| payload.downcast_ref::<String>().map(String::as_str))
            .unwrap_or("(no message)");
        Self::new(FailureKind::Panic, format!("panicked: {text}").into())
    }

    pub(crate) fn new(kind: FailureKind, cause: BoxError) -> Self {
        Self(Arc::new(Inner { cause: cause.into(), kind, permanent: false, step: None }))
    }

    fn with_permanence(self, permanent: bool) -> Self {
        Self(Arc::new(Inner { permanent, ..Arc::unwrap_or_clone(self.0) }))
    }

    /// The same failure, as one of the step with this name.
    #[must_use]
    pub fn in_step(self, name: impl Into<Arc<str>>) -> Self {
        Self(Arc::new(Inner { step: Some(name.into()), ..Arc::unwrap_or_clone(self.0) }))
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

    /// Whether this was an error, a panic or a timeout.
    pub fn kind(&self) -> FailureKind {
        self.0.kind
    }

    /// The error that this failure was made from.
    pub fn as_error(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.0.cause
    }

    /// The original error, if it is an `E`. One inside an `anyhow::Error` cannot be reached.
    pub fn downcast_ref<E: Error + 'static>(&self) -> Option<&E> {
        self.as_error().downcast_ref()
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
        let mut text = self.0.cause.to_string();
        for source in std::iter::successors(self.0.cause.source(), |&error| error.source()) {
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

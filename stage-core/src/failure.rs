use crate::contain::Contained;
use std::{any::Any, error::Error, fmt, sync::Arc, time::Duration};

type BoxError = Box<dyn Error + Send + Sync>;

/// Why a callback, a message or a job failed. Cheap to clone.
///
/// `?` converts a string, any error that is `Send + Sync`, a `Box<dyn Error + Send + Sync>` and an
/// `anyhow::Error` into it. A plain `Box<dyn Error>` cannot cross threads, so keep its text instead:
/// `.map_err(|error| error.to_string())?`. `?` also converts a failure into an `anyhow::Error`.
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
    cause: Arc<Contained<Cause>>,
    kind: FailureKind,
    class: Class,
    place: Option<Place>,
    deliveries: Option<u32>,
}

/// What a failure says about another try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Class {
    Transient,
    Permanent,
    RetryAfter(Duration),
    Snooze(Duration),
}

/// Where in a pipeline a message has failed.
#[derive(Clone)]
struct Place {
    /// `step` or `batcher`.
    kind: &'static str,
    name: Arc<str>,
}

/// The user's error, which is dropped wherever the last clone of its failure is.
enum Cause {
    Boxed(BoxError),
    /// Kept as it is, since boxing one hides its outermost error.
    Anyhow(anyhow::Error),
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
        cause.into().with_class(Class::Transient)
    }

    /// A failure that trying again cannot cure. Its message goes to the dead-letter place.
    pub fn permanent(cause: impl Into<Failure>) -> Self {
        cause.into().with_class(Class::Permanent)
    }

    /// A transient failure whose next try should come after `delay`, as an HTTP 429 may say.
    ///
    /// The delay replaces the back-off, and the failure never counts towards giving a message up.
    pub fn retry_after(cause: impl Into<Failure>, delay: Duration) -> Self {
        cause.into().with_class(Class::RetryAfter(delay))
    }

    /// Has the message come again after `delay`. That is no failure: it uses no attempt, is not
    /// logged, and skips the failure handler.
    pub fn snooze(delay: Duration) -> Self {
        Self::from(format!("snoozed for {delay:?}")).with_class(Class::Snooze(delay))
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
        Self::of(kind, Cause::Boxed(cause))
    }

    fn of(kind: FailureKind, cause: Cause) -> Self {
        let cause = Arc::new(Contained::new(cause));
        Self(Arc::new(Inner {
            cause,
            kind,
            class: Class::Transient,
            place: None,
            deliveries: None,
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut Inner)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    fn with_class(self, class: Class) -> Self {
        self.with(|inner| inner.class = class)
    }

    /// The same failure, as one of the step with this name.
    #[must_use]
    pub fn in_step(self, name: impl Into<Arc<str>>) -> Self {
        self.with(|inner| inner.place = Some(Place { kind: "step", name: name.into() }))
    }

    /// The same failure, as one of the batcher with this name.
    #[must_use]
    pub fn in_batcher(self, name: impl Into<Arc<str>>) -> Self {
        self.with(|inner| inner.place = Some(Place { kind: "batcher", name: name.into() }))
    }

    /// The step or batcher in which a message has failed. The failure's text begins with it too.
    pub fn step(&self) -> Option<&str> {
        self.0.place.as_ref().map(|place| &*place.name)
    }

    /// For a host: the same failure, as one of this delivery of a message.
    #[doc(hidden)]
    #[must_use]
    pub fn in_delivery(self, count: u32) -> Self {
        self.with(|inner| inner.deliveries = Some(count))
    }

    /// How often a pipeline's message had been [delivered](crate::Message::deliveries) when it failed.
    pub fn deliveries(&self) -> Option<u32> {
        self.0.deliveries
    }

    /// Whether retrying is ruled out.
    pub fn is_permanent(&self) -> bool {
        self.0.class == Class::Permanent
    }

    /// Whether it was made with [`snooze`](Self::snooze).
    pub fn is_snooze(&self) -> bool {
        matches!(self.0.class, Class::Snooze(_))
    }

    /// The delay that [`retry_after`](Self::retry_after) or [`snooze`](Self::snooze) was given.
    pub fn retry_delay(&self) -> Option<Duration> {
        match self.0.class {
            Class::RetryAfter(delay) | Class::Snooze(delay) => Some(delay),
            Class::Transient | Class::Permanent => None,
        }
    }

    /// Whether this was an error, a panic or a timeout.
    pub fn kind(&self) -> FailureKind {
        self.0.kind
    }

    /// The error that this failure was made from.
    pub fn as_error(&self) -> &(dyn Error + Send + Sync + 'static) {
        match &**self.0.cause {
            Cause::Boxed(error) => &**error,
            Cause::Anyhow(error) => &**error,
        }
    }

    /// The original error, if it is an `E`. It looks through the `context` of an `anyhow::Error`.
    pub fn downcast_ref<E: Error + 'static>(&self) -> Option<&E> {
        let depth = if let Cause::Anyhow(_) = **self.0.cause { usize::MAX } else { 1 };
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

impl<E: Into<BoxError> + 'static> From<E> for Failure {
    fn from(cause: E) -> Self {
        let mut cause = Some(cause);
        let report = (&mut cause as &mut dyn Any).downcast_mut::<Option<anyhow::Error>>();
        if let Some(report) = report.and_then(Option::take) {
            // A failure that has passed through `anyhow` keeps its class.
            let class = report.downcast_ref().map_or(Class::Transient, |it: &AsError| it.0.0.class);
            return Self::of(FailureKind::Error, Cause::Anyhow(report)).with_class(class);
        }
        match cause.expect("only an `anyhow::Error` is taken out").into().downcast::<AsError>() {
            Ok(wrapped) => wrapped.0,
            Err(cause) => Self::new(FailureKind::Error, cause),
        }
    }
}

impl From<Failure> for anyhow::Error {
    fn from(failure: Failure) -> Self {
        Self::new(AsError(failure))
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
        match &self.0.place {
            Some(Place { kind, name }) => f.pad(&format!("{kind} `{name}`: {text}")),
            None => f.pad(&text),
        }
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Failure")
            .field("cause", &self.to_string())
            .field("kind", &self.0.kind)
            .field("permanent", &self.is_permanent())
            .finish()
    }
}

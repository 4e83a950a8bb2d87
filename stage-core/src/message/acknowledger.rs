use crate::Failure;
use async_trait::async_trait;
use std::{error::Error, fmt, time::Duration};

/// Tells a source what became of its messages.
///
/// Every token given to [`Acker::message`](crate::Acker::message) comes back in exactly one call,
/// unless its [`Lease`](crate::Lease) was lost. The calls of one [`Acker`](crate::Acker) run one
/// at a time [by default](Self::calls_may_overlap), and what a pipeline settles meanwhile arrives
/// together in the next. A failed call is logged and counted but not repeated, so retry inside it
/// if the source allows that.
#[async_trait]
pub trait Acknowledger: Send + Sync + 'static {
    /// What identifies a message to its source.
    type Token: Send + 'static;

    /// These messages are done with.
    async fn ack(&self, tokens: Vec<Self::Token>) -> Result<(), AckError>;

    /// These messages are given up. Keep them as dead letters, and do not deliver them again.
    ///
    /// If the source has no place for them, [say so](crate::FailurePolicy::has_dead_letters).
    async fn reject(&self, tokens: Vec<Self::Token>) -> Result<(), AckError>;

    /// Like [`reject`](Self::reject), with why each message failed where that is known. By default
    /// it calls that.
    async fn reject_with(
        &self,
        rejected: Vec<(Self::Token, Option<Failure>)>,
    ) -> Result<(), AckError> {
        self.reject(rejected.into_iter().map(|(token, _)| token).collect()).await
    }

    /// These messages should come again, after `delay`.
    async fn requeue(&self, tokens: Vec<Self::Token>, delay: Duration) -> Result<(), AckError>;

    /// These messages are handed back through no fault of theirs: they never started, or a
    /// shutdown cut them off. Override it if the source counts failed deliveries.
    async fn release(&self, tokens: Vec<Self::Token>) -> Result<(), AckError> {
        self.requeue(tokens, Duration::ZERO).await
    }

    /// Names a message that is not yet settled, such as `orders/3@1207`. `None` by default.
    ///
    /// It is called only when someone reads the origin. Every delivery of a message must get the
    /// same name, as a pipeline knows a failing message again by it. One that has no name waits
    /// for its next try in the pipeline. Unless the token is a `u64`, this must take no lock that
    /// is held while a message is made.
    fn origin(&self, token: &Self::Token) -> Option<String> {
        let _ = token;
        None
    }

    /// Whether a call may begin before the last has returned. Asked once, and false by default.
    ///
    /// Say true if calls take long and their order does not matter, as with a request per call.
    fn calls_may_overlap(&self) -> bool {
        false
    }

    /// Whether messages that go back come again in their old order. Asked once, and true by default.
    ///
    /// When a message with an order key goes back, a pipeline releases the later ones of that key
    /// too, so that they come again behind it. Say false if that would gain nothing, and they go on.
    fn restores_order(&self) -> bool {
        true
    }
}

/// A source could not be told about some messages. It will probably deliver them again.
#[derive(Clone, Debug)]
pub struct AckError {
    cause: Failure,
    tokens: Vec<String>,
}

impl AckError {
    /// The whole call failed.
    pub fn new(cause: impl Into<Failure>) -> Self {
        Self { cause: cause.into(), tokens: Vec::new() }
    }

    /// Only these tokens failed. Their `Debug` form is logged.
    #[must_use]
    pub fn for_tokens(mut self, tokens: impl IntoIterator<Item: fmt::Debug>) -> Self {
        self.tokens.extend(tokens.into_iter().map(|token| format!("{token:?}")));
        self
    }

    /// The tokens that failed, in their `Debug` form. Empty if the whole call did.
    pub fn tokens(&self) -> &[String] {
        &self.tokens
    }

    /// What went wrong.
    pub fn failure(&self) -> &Failure {
        &self.cause
    }
}

impl fmt::Display for AckError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 10;
        write!(f, "acknowledgement failed: {}", self.cause)?;
        match self.tokens.len() {
            0 => Ok(()),
            1..=SHOWN => write!(f, " (tokens {})", self.tokens.join(", ")),
            n => write!(f, " (tokens {} and {} more)", self.tokens[..SHOWN].join(", "), n - SHOWN),
        }
    }
}

impl Error for AckError {}

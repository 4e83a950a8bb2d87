use crate::Failure;
use futures::future::BoxFuture;

/// A place for the messages that a pipeline gives up, whose data is a `T`.
///
/// Every broker's publisher is one. So is a closure that gives a future:
///
/// ```
/// use stage_core::{DeadLetter, DeadLetters};
///
/// fn printing() -> impl DeadLetters<String> {
///     |line: &String, letter: &DeadLetter| {
///         let text = format!("{} ({}): {line}", letter.origin(), letter.failure());
///         async move { Ok(eprintln!("{text}")) }
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a dead-letter place for messages of `{T}`",
    note = "a publisher takes data that implements `Record`",
    note = "write a closure as `|data: &T, letter: &DeadLetter| {{ ..; async move {{ .. }} }}`"
)]
pub trait DeadLetters<T>: Send + Sync + 'static {
    /// Stores a message's data. The message leaves its source only after `Ok`. After a failure, this
    /// is called again.
    fn write(&self, data: &T, letter: &DeadLetter) -> BoxFuture<'static, Result<(), Failure>>;
}

impl<T, F, Fut> DeadLetters<T> for F
where
    F: Fn(&T, &DeadLetter) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<(), Failure>> + Send + 'static,
{
    fn write(&self, data: &T, letter: &DeadLetter) -> BoxFuture<'static, Result<(), Failure>> {
        Box::pin(self(data, letter))
    }
}

/// Why a message was given up, and where it came from.
#[derive(Clone, Debug)]
pub struct DeadLetter {
    failure: Failure,
    origin: String,
    deliveries: u32,
}

impl DeadLetter {
    /// One for a test of a dead-letter place. A pipeline makes its own.
    pub fn new(failure: Failure, origin: impl Into<String>, deliveries: u32) -> Self {
        Self { failure, origin: origin.into(), deliveries }
    }

    /// The message's last failure, which names its [step](Failure::step).
    pub fn failure(&self) -> &Failure {
        &self.failure
    }

    /// The message's [origin](crate::Message::origin).
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// How often it was [delivered](crate::Message::deliveries).
    pub fn deliveries(&self) -> u32 {
        self.deliveries
    }
}

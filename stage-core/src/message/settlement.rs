use super::{AckError, BulkSettlement, Message, Outcome, Receipt};
use futures::future::BoxFuture;
use std::fmt;
use tokio::runtime::Handle;

/// Settles many messages with one call per source and action.
///
/// ```
/// use stage_core::{AckError, Message, Outcome, Settlement};
///
/// async fn ack_all(messages: Vec<Message<String>>) -> Result<(), AckError> {
///     let mut settlement = Settlement::new();
///     for message in messages {
///         settlement.add(message, Outcome::Succeeded);
///     }
///     settlement.send().await
/// }
/// ```
#[derive(Default)]
#[must_use = "its messages are requeued unless it is sent"]
pub struct Settlement(pub(super) BulkSettlement);

impl Settlement {
    /// A settlement of no messages.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a message, and gives its data back.
    pub fn add<T>(&mut self, message: Message<T>, outcome: Outcome) -> T {
        let (data, mut receipt) = Receipt::detach(message);
        self.0.add(&mut receipt, outcome);
        data
    }

    /// Tells the sources. All calls are made even if one fails; the first error is returned.
    ///
    /// If this is cancelled after its first poll, the calls finish in the background.
    pub async fn send(mut self) -> Result<(), AckError> {
        let mut sending = FinishOnDrop(Some(Box::pin(async move { self.0.deliver().await.error })));
        let error = match &mut sending.0 {
            Some(calls) => calls.await,
            None => None,
        };
        sending.0 = None;
        error.map_or(Ok(()), Err)
    }
}

impl fmt::Debug for Settlement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settlement").field("messages", &self.0.tally().total()).finish()
    }
}

/// The acknowledger owns the tokens by now, so cancelling its call would lose them.
struct FinishOnDrop(Option<BoxFuture<'static, Option<AckError>>>);

impl Drop for FinishOnDrop {
    fn drop(&mut self) {
        if let Some(calls) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(calls);
        }
    }
}

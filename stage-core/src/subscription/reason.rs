use std::sync::Arc;

/// Why a subscriber has left its producer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CancelReason {
    /// [`cancel`](crate::Subscription::cancel) was called, or the consumer is stopping or
    /// resubscribing.
    Requested,
    /// [`cancel_with`](crate::Subscription::cancel_with) was called with this text.
    Given(Arc<str>),
    /// The consumer went away without cancelling: it failed, or was a stream that was dropped.
    Dropped,
}

use super::AckError;
use crate::Failure;
use std::{
    pin::Pin,
    task::{Context, Poll},
};
use tokio::sync::oneshot;

/// What became of a message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// It was handled.
    Succeeded,
    /// It could not be handled, for this reason.
    Failed(Failure),
    /// It was handed back, or dropped, before its handling was complete.
    Released,
}

impl Outcome {
    /// Whether the message was handled.
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Succeeded)
    }

    /// The reason, if the message failed.
    pub fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Failed(failure) => Some(failure),
            _ => None,
        }
    }
}

/// Resolves to a message's [`Outcome`] once its source has been told.
///
/// Made by [`Message::outcome`](crate::Message::outcome). Dropping it does not affect the message.
#[derive(Debug)]
pub struct PendingOutcome(pub(super) oneshot::Receiver<Outcome>);

impl Future for PendingOutcome {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        Pin::new(&mut self.0).poll(cx).map(|outcome| outcome.unwrap_or(Outcome::Released))
    }
}

/// Someone who waits until a message's source has been told.
pub(super) enum Watcher {
    /// Hears the outcome.
    Outcome(oneshot::Sender<Outcome>),
    /// Hears whether the acknowledger has failed.
    Error(oneshot::Sender<Option<AckError>>),
}

impl Watcher {
    pub(super) fn tell(self, outcome: Outcome, error: Option<&AckError>) {
        match self {
            Self::Outcome(to) => drop(to.send(outcome)),
            Self::Error(to) => drop(to.send(error.cloned())),
        }
    }
}

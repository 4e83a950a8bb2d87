use super::{Delivery, api::Api, dead_letters::DeadLetters, hold::Hold};
use futures::future::join_all;
use stage_core::{AckError, Acknowledger, Failure, async_trait};
use std::{sync::Arc, time::Duration};

/// Between the receives that a message has left, when only the redrive policy can move it.
const REDRIVE_DELAY: Duration = Duration::from_secs(1);

pub(super) struct Token {
    pub(super) hold: Arc<Hold>,
    /// On a FIFO queue, the earlier messages of its group.
    pub(super) ahead: Vec<Arc<Hold>>,
    /// With a dead-letter queue, the message as it came.
    pub(super) copy: Option<Arc<Delivery>>,
}

impl Drop for Token {
    fn drop(&mut self) {
        self.hold.end();
    }
}

pub(super) struct Settler {
    /// The queue's name.
    queue: String,
    dead_letters: Option<DeadLetters>,
    is_fifo: bool,
}

impl Settler {
    pub(super) fn new(api: &Api, dead_letters: Option<DeadLetters>) -> Self {
        Self { queue: api.name().into(), dead_letters, is_fifo: api.is_fifo() }
    }

    pub(super) fn has_dead_letters(&self) -> bool {
        self.dead_letters.is_some()
    }

    async fn delete(&self, Token { hold, ahead, .. }: &Token) -> Result<(), Failure> {
        for earlier in ahead {
            drop(earlier.lock_dead_lettering().await);
        }
        let deleted = hold.delete().await;
        if deleted.is_err() {
            hold.release_those_behind().await;
        }
        deleted
    }

    async fn dead_letter(&self, token: &Token, reason: Option<&Failure>) -> Result<(), Failure> {
        let Token { hold, copy, .. } = token;
        if let Some((dead_letters, copy)) = self.dead_letters.as_ref().zip(copy.as_ref()) {
            let _sending = hold.lock_dead_lettering().await;
            let origin = self.origin(token).unwrap_or_default();
            if let Err(failure) = dead_letters.send(copy, &origin, reason).await {
                hold.recall_those_behind();
                let result = if dead_letters.leaves_to_redrive(&failure) {
                    hold.give_back(REDRIVE_DELAY).await
                } else {
                    hold.end();
                    Err(failure)
                };
                hold.release_those_behind().await;
                return result;
            }
        }
        self.delete(token).await
    }
}

fn summarize(tokens: &[Token], results: Vec<Result<(), Failure>>) -> Result<(), AckError> {
    let failed: Vec<_> = tokens
        .iter()
        .zip(results)
        .filter_map(|(token, it)| Some((token.hold.id(), it.err()?)))
        .collect();
    let Some((_, first)) = failed.first() else { return Ok(()) };
    Err(AckError::new(first.clone()).for_tokens(failed.iter().map(|(id, _)| id)))
}

#[async_trait]
impl Acknowledger for Settler {
    type Token = Token;

    async fn ack(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        summarize(&tokens, join_all(tokens.iter().map(|token| self.delete(token))).await)
    }

    async fn reject(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        self.reject_with(tokens.into_iter().map(|token| (token, None)).collect()).await
    }

    async fn reject_with(&self, rejected: Vec<(Token, Option<Failure>)>) -> Result<(), AckError> {
        let (tokens, reasons): (Vec<_>, Vec<_>) = rejected.into_iter().unzip();
        let letters = tokens.iter().zip(&reasons);
        let results =
            join_all(letters.map(|(token, reason)| self.dead_letter(token, reason.as_ref()))).await;
        summarize(&tokens, results)
    }

    async fn requeue(&self, tokens: Vec<Token>, delay: Duration) -> Result<(), AckError> {
        tokens.iter().for_each(|token| token.hold.recall_those_behind());
        let results = join_all(tokens.iter().map(|token| token.hold.give_back(delay))).await;
        join_all(tokens.iter().map(|token| token.hold.release_those_behind())).await;
        summarize(&tokens, results)
    }

    fn origin(&self, token: &Token) -> Option<String> {
        let id = token.hold.id();
        (!id.is_empty()).then(|| format!("{}@{id}", self.queue))
    }

    fn calls_may_overlap(&self) -> bool {
        true
    }

    /// A standard queue has no order to restore, and counts each release as a receive. On a FIFO
    /// queue the pipeline must recall, or a group's next message could start before `requeue` has.
    fn restores_order(&self) -> bool {
        self.is_fifo
    }
}

use super::{
    Delivery,
    courier::Courier,
    hold::{Hider, Hold},
};
use futures::future::join_all;
use stage_core::{AckError, Acknowledger, Failure, async_trait};
use std::{sync::Arc, time::Duration};
use tokio::sync::watch;

pub(super) struct Token {
    pub(super) id: String,
    pub(super) hold: Arc<Hold>,
    /// On a FIFO queue, the later messages of its group. SQS hands out no others of the group
    /// while any is in flight, so they are all from the same receive.
    pub(super) behind: Vec<Arc<Hold>>,
    /// With a dead-letter queue, the message as it came.
    pub(super) copy: Option<Arc<Delivery>>,
    /// Keeps the task that extends the hold going.
    pub(super) _keeper: watch::Receiver<()>,
}

pub(super) struct Settler {
    pub(super) deleter: Courier<Arc<str>>,
    pub(super) hider: Hider,
    pub(super) dead_letters: Option<Courier<Arc<Delivery>>>,
}

const OVERTAKES: &str = "it went back behind an earlier message of its group";

impl Settler {
    async fn delete(&self, token: &Token) -> Result<(), Failure> {
        let _ended = token.hold.end().await.ok_or(OVERTAKES)?;
        let deleted = self.deleter.send(0, || token.hold.receipt.clone()).await;
        deleted.inspect_err(|_| recall(token))
    }

    async fn dead_letter(&self, token: &Token) -> Result<(), Failure> {
        if let Some((courier, copy)) = self.dead_letters.as_ref().zip(token.copy.as_ref()) {
            courier.send(copy.size(), || copy.clone()).await.inspect_err(|_| recall(token))?;
        }
        self.delete(token).await
    }

    async fn show(&self, hold: &Hold, seconds: u16) -> Result<(), Failure> {
        let Some(_ended) = hold.end().await else { return Ok(()) };
        hold.hide(&self.hider, seconds).await
    }
}

/// The message will come again, so those behind it must neither start nor be deleted.
fn recall(token: &Token) {
    token.behind.iter().for_each(|hold| hold.lease.mark_lost());
}

fn summarize(tokens: &[Token], results: Vec<Result<(), Failure>>) -> Result<(), AckError> {
    let failed: Vec<_> =
        tokens.iter().zip(results).filter_map(|(token, it)| Some((&token.id, it.err()?))).collect();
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
        summarize(&tokens, join_all(tokens.iter().map(|token| self.dead_letter(token))).await)
    }

    async fn requeue(&self, tokens: Vec<Token>, delay: Duration) -> Result<(), AckError> {
        let seconds = u16::try_from(delay.as_nanos().div_ceil(1_000_000_000)).unwrap_or(u16::MAX);
        tokens.iter().for_each(recall);
        let results = join_all(tokens.iter().map(|token| self.show(&token.hold, seconds))).await;
        // If this fails they return all the same, as they are no longer extended.
        join_all(tokens.iter().flat_map(|token| &token.behind).map(|hold| self.show(hold, 0)))
            .await;
        summarize(&tokens, results)
    }

    fn calls_may_overlap(&self) -> bool {
        true
    }
}

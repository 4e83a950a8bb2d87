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
    pub(super) hold: Arc<Hold>,
    /// On a FIFO queue, the earlier messages of its group.
    pub(super) ahead: Vec<Arc<Hold>>,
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

impl Settler {
    async fn delete(&self, Token { hold, ahead, .. }: &Token) -> Result<(), Failure> {
        for earlier in ahead {
            drop(earlier.dead_lettering.lock().await);
        }
        let ended = hold.end().await.filter(|_| !hold.lease.is_lost());
        let _ended = ended
            .ok_or("it is no longer held, or follows a message of its group that went back")?;
        let deleted = self.deleter.send(0, || hold.receipt.clone()).await;
        deleted.inspect_err(|_| hold.recall_those_behind())
    }

    async fn dead_letter(&self, token: &Token) -> Result<(), Failure> {
        if let Some((courier, copy)) = self.dead_letters.as_ref().zip(token.copy.as_ref()) {
            let _sending = token.hold.dead_lettering.lock().await;
            if let Err(failure) = courier.send(copy.size(), || copy.clone()).await {
                token.hold.recall_those_behind();
                token.hold.end().await;
                return Err(failure);
            }
        }
        self.delete(token).await
    }

    async fn show(&self, hold: &Hold, seconds: u16) -> Result<(), Failure> {
        let Some(_ended) = hold.end().await else { return Ok(()) };
        hold.hide(&self.hider, seconds).await
    }
}

fn summarize(tokens: &[Token], results: Vec<Result<(), Failure>>) -> Result<(), AckError> {
    let failed: Vec<_> = tokens
        .iter()
        .zip(results)
        .filter_map(|(token, it)| Some((&token.hold.id, it.err()?)))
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
        summarize(&tokens, join_all(tokens.iter().map(|token| self.dead_letter(token))).await)
    }

    async fn requeue(&self, tokens: Vec<Token>, delay: Duration) -> Result<(), AckError> {
        let seconds = u16::try_from(delay.as_nanos().div_ceil(1_000_000_000)).unwrap_or(u16::MAX);
        tokens.iter().for_each(|token| token.hold.recall_those_behind());
        let results = join_all(tokens.iter().map(|token| self.show(&token.hold, seconds))).await;
        // If this fails they return all the same, as they are no longer extended.
        join_all(tokens.iter().flat_map(|token| &token.hold.behind).map(|hold| self.show(hold, 0)))
            .await;
        summarize(&tokens, results)
    }

    fn calls_may_overlap(&self) -> bool {
        true
    }
}

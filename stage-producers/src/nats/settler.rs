use super::{
    Delivery,
    dead_letters::DeadLetters,
    delivery::origin,
    held::{Hold, Standing},
    link::{Link, Reply},
    plan::Plan,
};
use crate::{broker::options::endless, log_limit::LogLimit};
use async_nats::Subject;
use stage_core::{AckError, Acknowledger, Backoff, Failure, StageContext, async_trait};
use std::{mem, sync::Arc, time::Duration};
use tokio::time::timeout;

pub(super) struct Token {
    pub(super) hold: Hold,
    pub(super) reply: Subject,
    pub(super) receive_count: u32,
    /// The consumer's `max_deliver` allows no other delivery.
    pub(super) is_last: bool,
    /// With a dead-letter subject, the message as it came.
    pub(super) copy: Option<Box<Delivery>>,
}

/// Turns what became of messages into JetStream's replies.
pub(super) struct Settler {
    link: Arc<Link>,
    dead_letters: Option<DeadLetters>,
    stream: String,
    /// Between the tries of a dead letter.
    backoff: Backoff,
    context: StageContext,
}

impl Settler {
    pub(super) fn new(
        link: Arc<Link>,
        dead_letters: Option<DeadLetters>,
        plan: &Plan,
        context: StageContext,
    ) -> Self {
        let (stream, backoff) = (plan.stream.clone(), endless(plan.endpoint.backoff));
        Self { link, dead_letters, stream, backoff, context }
    }

    pub(super) fn dead_letters(&self) -> Option<&DeadLetters> {
        self.dead_letters.as_ref()
    }

    async fn reply(&self, tokens: Vec<Token>, reply: Reply) -> Result<(), AckError> {
        let replies = tokens.into_iter().map(|token| (token.hold, token.reply, reply)).collect();
        self.link.reply(self.link.connection().await, replies).await.map_err(AckError::new)
    }
}

#[async_trait]
impl Acknowledger for Settler {
    type Token = Token;

    async fn ack(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        self.reply(tokens, Reply::Ack).await
    }

    async fn reject(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        self.reject_with(tokens.into_iter().map(|token| (token, None)).collect()).await
    }

    /// A message whose dead letter is not confirmed is requeued. After its last delivery that would
    /// skip it, so it is kept and the letter is tried again.
    async fn reject_with(
        &self,
        mut rejected: Vec<(Token, Option<Failure>)>,
    ) -> Result<(), AckError> {
        let Some(dead_letters) = &self.dead_letters else {
            return self.reply(rejected.into_iter().map(|it| it.0).collect(), Reply::Term).await;
        };
        let mut failed = Vec::new();
        while !rejected.is_empty() {
            let connection = self.link.connection().await;
            rejected.retain(|(token, _)| self.link.standing(token.hold) != Standing::Lost);
            let letters =
                rejected.iter().filter_map(|it| Some((it.0.copy.as_deref()?, it.1.as_ref())));
            let results = dead_letters.write(connection.as_deref(), &Vec::from_iter(letters)).await;
            let mut replies = Vec::new();
            for ((token, reason), result) in mem::take(&mut rejected).into_iter().zip(results) {
                let Err(failure) = result else {
                    replies.push((token.hold, token.reply, Reply::Term));
                    continue;
                };
                let sequence = token.hold.sequence;
                if token.is_last && !self.context.is_stopping() {
                    rejected.push((token, reason));
                    continue;
                } else if token.is_last {
                    let stage = self.context.name();
                    tracing::error!(stage, sequence, "a message is skipped with no dead letter");
                }
                failed.push((failure, sequence));
                let delay = self.backoff.delay(token.receive_count).unwrap_or_default();
                replies.push((token.hold, token.reply, Reply::Nak(delay)));
            }
            if let Err(failure) = self.link.reply(connection, replies).await {
                failed.push((failure, 0));
            }
            if !rejected.is_empty() {
                let _ = timeout(self.backoff.min_delay(), self.context.stopped()).await;
            }
        }
        let Some((first, _)) = failed.first() else { return Ok(()) };
        let sequences = failed.iter().map(|it| it.1).filter(|&it| it > 0);
        Err(AckError::new(first.clone()).for_tokens(sequences))
    }

    /// A message that the server would not deliver again is rejected instead.
    async fn requeue(&self, tokens: Vec<Token>, delay: Duration) -> Result<(), AckError> {
        static LOG: LogLimit = LogLimit::new();
        if self.context.is_stopping() {
            self.link.pulls_ended().await;
        }
        let (spent, others): (Vec<_>, _) = tokens.into_iter().partition(|token| token.is_last);
        let result = self.reply(others, Reply::Nak(delay)).await;
        if spent.is_empty() {
            return result;
        }
        if self.dead_letters.is_none() && LOG.allows() {
            tracing::warn!(
                stage = self.context.name(),
                count = spent.len(),
                "messages have reached the consumer's `max_deliver`, and are skipped"
            );
        }
        let reason = Failure::from("it has reached the consumer's `max_deliver`");
        let spent = spent.into_iter().map(|token| (token, Some(reason.clone())));
        result.and(self.reject_with(spent.collect()).await)
    }

    fn origin(&self, token: &Token) -> Option<String> {
        Some(origin(&self.stream, token.hold.sequence))
    }

    fn calls_may_overlap(&self) -> bool {
        true
    }

    /// Later messages overtake one that has gone back, and each release counts as a delivery.
    fn restores_order(&self) -> bool {
        false
    }
}

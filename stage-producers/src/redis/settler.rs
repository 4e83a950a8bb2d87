use super::{
    Delivery,
    acks::Acks,
    dead_letters::{self, DeadLetter},
    error::Error,
    group::{BETWEEN_TRIES, Group, Parking},
    holds::{Entry, Hold},
    keeper::Keeper,
};
use crate::{broker::options::endless, log_limit::LogLimit};
use stage_core::{AckError, Acknowledger, Failure, async_trait};
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};

static GIVEN_UP: LogLimit = LogLimit::new();

/// What it takes to settle one delivery.
pub(super) struct Token {
    hold: Hold,
    receive_count: u32,
    /// If it may become a dead letter. The stream's own may be trimmed by then.
    copy: Option<Delivery>,
}

impl Token {
    fn requeued(&self, delay: Duration) -> Parking {
        Parking { hold: self.hold, deliveries: self.receive_count, delay: Some(delay) }
    }
}

/// Tells the group what became of its entries. It lives for as long as any message does.
pub(super) struct Settler {
    group: Arc<Group>,
    acks: Acks,
    _keeper: Keeper,
}

impl Settler {
    pub(super) fn start(group: Arc<Group>) -> Self {
        Self { acks: Acks::start(group.clone()), _keeper: Keeper::start(group.clone()), group }
    }

    pub(super) fn token(&self, Entry { delivery, hold, .. }: &Entry) -> Token {
        let copy = self.group.plan.dead_letter_stream.as_ref().map(|_| delivery.clone());
        Token { hold: *hold, receive_count: delivery.receive_count, copy }
    }

    /// Waits until the server has confirmed every ack.
    pub(super) async fn flush(&self) {
        self.acks.flush().await;
    }

    /// Rejects entries that have had their `max_deliveries`.
    pub(super) async fn give_up(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        let plan = &self.group.plan;
        let (Some(first), Some(limit)) = (tokens.first(), plan.max_deliveries) else {
            return Ok(());
        };
        if GIVEN_UP.allows() {
            let (stream, id, count) = (&plan.stream, first.hold.id, tokens.len());
            tracing::warn!(stream, %id, count, "rejecting entries that have reached `max_deliveries`");
        }
        let reason = Failure::from(format!("it has reached `max_deliveries`, which is {limit}"));
        self.reject_with(tokens.into_iter().map(|it| (it, Some(reason.clone()))).collect()).await
    }

    /// If that fails, the entries are no longer renewed, and so a sweep finds them.
    async fn park(&self, entries: Vec<Parking>) -> Result<(), AckError> {
        if entries.is_empty() {
            return Ok(());
        }
        let result = self.persist("requeue", || self.group.park(entries.clone())).await;
        self.group.holds.end(entries.iter().map(|entry| entry.hold));
        result.map_err(AckError::new)
    }

    /// Repeats a request until it is refused, or until the entries may be claimed anyway. During a
    /// stop it does so only for the `timeout`.
    async fn persist<Fut: Future<Output = Result<(), Failure>>>(
        &self,
        kind: &'static str,
        request: impl Fn() -> Fut,
    ) -> Result<(), Failure> {
        let (began, plan, mut failures) = (Instant::now(), &self.group.plan, 0);
        loop {
            // That is how a failover shows, and the next connection is to the new primary.
            let is_failover = |failure: &Failure| Error::code_of(failure) == "READONLY";
            let result = request()
                .await
                .map_err(|it| if is_failover(&it) { Failure::transient(it) } else { it });
            self.group.status.note(kind, result.as_ref().err());
            let patience = if self.group.is_stopping() { Duration::ZERO } else { plan.claim_after };
            let is_late = began.elapsed() >= patience.max(plan.endpoint.timeout);
            if is_late || result.as_ref().err().is_none_or(Failure::is_permanent) {
                return result;
            }
            failures += 1;
            sleep(BETWEEN_TRIES.delay(failures).unwrap_or_default()).await;
        }
    }
}

#[async_trait]
impl Acknowledger for Settler {
    type Token = Token;

    async fn ack(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        let holds = tokens.into_iter().map(|token| token.hold).collect();
        self.acks.push(holds).await.map_err(AckError::new)
    }

    async fn reject(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        self.reject_with(tokens.into_iter().map(|token| (token, None)).collect()).await
    }

    async fn reject_with(&self, rejected: Vec<(Token, Option<Failure>)>) -> Result<(), AckError> {
        let Some(stream) = &self.group.plan.dead_letter_stream else {
            return self.ack(rejected.into_iter().map(|(token, _)| token).collect()).await;
        };
        let letters = Vec::from_iter(rejected.iter().filter_map(|(token, reason)| {
            Some(DeadLetter {
                hold: token.hold,
                delivery: token.copy.clone()?,
                reason: reason.clone(),
            })
        }));
        let write = || dead_letters::write(&self.group, stream, letters.clone());
        let Err(failure) = self.persist("dead letter", write).await else { return Ok(()) };
        let backoff = endless(self.group.plan.backoff);
        let mut left = Vec::from_iter(rejected.iter().map(|(token, _)| {
            token.requeued(backoff.delay(token.receive_count).unwrap_or_default())
        }));
        self.group.holds.retain_held(&mut left, |entry| entry.hold);
        let error = AckError::new(format!("cannot write to `{stream}`: {failure}"))
            .for_tokens(left.iter().map(|entry| entry.hold.id));
        self.park(left).await.and(Err(error))
    }

    async fn requeue(&self, tokens: Vec<Token>, delay: Duration) -> Result<(), AckError> {
        let limit = self.group.plan.max_deliveries;
        let (spent, others): (Vec<_>, Vec<_>) =
            tokens.into_iter().partition(|it| limit.is_some_and(|limit| it.receive_count >= limit));
        let others = others.iter().map(|token| token.requeued(delay)).collect();
        let (parked, rejected) = tokio::join!(self.park(others), self.give_up(spent));
        parked.and(rejected)
    }

    async fn release(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        let released = |Token { hold, receive_count, .. }| Parking {
            hold,
            deliveries: receive_count.saturating_sub(1),
            delay: None,
        };
        self.park(tokens.into_iter().map(released).collect()).await
    }

    fn origin(&self, token: &Token) -> Option<String> {
        Some(self.group.origin(token.hold.id))
    }

    fn calls_may_overlap(&self) -> bool {
        true
    }

    /// Newer entries are read while one waits out its delay.
    fn restores_order(&self) -> bool {
        false
    }
}

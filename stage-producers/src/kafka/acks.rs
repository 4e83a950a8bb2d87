use super::{assignment::Assignment, dead_letters::DeadLetters, partition::Partition};
use stage_core::{AckError, Acknowledger, Failure, async_trait};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// A delay beyond this could overflow the clock.
const LONGEST_DELAY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Settles records in the assignment. The broker hears of that with the next commit.
pub(super) struct Acks {
    pub(super) assignment: Arc<Assignment>,
    pub(super) dead_letters: Option<Arc<DeadLetters>>,
    /// For a reject that has no place to go.
    pub(super) requeue_max: Duration,
    pub(super) is_ordered: bool,
}

impl Acks {
    fn each(&self, tokens: Vec<u64>, settle: impl Fn(&mut Partition, u64)) -> Result<(), AckError> {
        let tokens = tokens.into_iter().map(|token| (token, ()));
        self.assignment.settle(tokens, |partition, serial, ()| settle(partition, serial));
        Ok(())
    }
}

#[async_trait]
impl Acknowledger for Acks {
    type Token = u64;

    async fn ack(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.each(tokens, Partition::ack)
    }

    async fn reject(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.reject_with(tokens.into_iter().map(|token| (token, None)).collect()).await
    }

    /// The dead letters are written in the background, so that acks need not wait for them.
    async fn reject_with(&self, rejected: Vec<(u64, Option<Failure>)>) -> Result<(), AckError> {
        let Some(dead_letters) = &self.dead_letters else {
            self.requeue(rejected.into_iter().map(|it| it.0).collect(), self.requeue_max).await?;
            return Err(AckError::new(
                "a record was requeued, as a reject needs a `dead_letter_topic`; set it, or skip \
                 the record with the action `Ack`",
            ));
        };
        let mut letters = Vec::new();
        let rejected = rejected.into_iter().map(|(token, reason)| (token, (token, reason)));
        self.assignment.settle(rejected, |partition, serial, (token, reason)| {
            letters.extend(partition.reject(serial).map(|delivery| (token, delivery, reason)));
        });
        for (token, delivery, reason) in letters {
            let assignment = self.assignment.clone();
            let is_wanted = move || assignment.is_assigned(token);
            let written = dead_letters.clone().write(delivery, reason, is_wanted);
            let assignment = self.assignment.clone();
            tokio::spawn(async move {
                if written.await {
                    assignment.settle([(token, ())], |it, serial, ()| it.written(serial));
                }
            });
        }
        Ok(())
    }

    async fn requeue(&self, tokens: Vec<u64>, delay: Duration) -> Result<(), AckError> {
        let due = Instant::now() + delay.min(LONGEST_DELAY);
        self.each(tokens, |partition, serial| partition.requeue(serial, due))
    }

    async fn release(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.each(tokens, Partition::release)
    }

    fn origin(&self, token: &u64) -> Option<String> {
        self.assignment.record(*token).map(|record| record.origin())
    }

    fn restores_order(&self) -> bool {
        self.is_ordered
    }
}

//! Settles lines in the backlog. The next checkpoint has that.

use super::backlog::{Shared, Token};
use stage_core::{AckError, Acknowledger, async_trait};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// A delay beyond this could overflow the clock.
const LONGEST_DELAY: Duration = Duration::from_secs(100 * 365 * 86_400);

pub(super) struct Acks {
    pub(super) shared: Arc<Shared>,
    /// The log's file name.
    pub(super) name: String,
}

/// A line that is out with a message.
pub(super) struct Place {
    pub(super) token: Token,
    /// It is here so that an origin needs no look into the backlog, whose lock is held while
    /// messages are made.
    pub(super) offset: u64,
}

#[async_trait]
impl Acknowledger for Acks {
    type Token = Place;

    async fn ack(&self, lines: Vec<Place>) -> Result<(), AckError> {
        self.shared.update(|backlog| lines.iter().for_each(|it| backlog.finish(it.token)));
        Ok(())
    }

    async fn reject(&self, lines: Vec<Place>) -> Result<(), AckError> {
        self.ack(lines).await
    }

    async fn requeue(&self, lines: Vec<Place>, delay: Duration) -> Result<(), AckError> {
        let due = Instant::now() + delay.min(LONGEST_DELAY);
        self.shared.update(|backlog| lines.iter().for_each(|it| backlog.requeue(it.token, due)));
        Ok(())
    }

    async fn release(&self, lines: Vec<Place>) -> Result<(), AckError> {
        self.shared.update(|backlog| lines.iter().rev().for_each(|it| backlog.release(it.token)));
        Ok(())
    }

    fn origin(&self, &Place { token: (file, _), offset }: &Place) -> Option<String> {
        // A file's id is random, so half of it tells a log's rotations apart.
        Some(format!("{}/{:08x}@{offset}", self.name, file as u32))
    }

    fn restores_order(&self) -> bool {
        false
    }
}

//! Messages that wait in a pipeline for another try must not use up the prefetch.
//!
//! A prefetch counts only what its own consumer was given. So a consumer that is clogged is replaced
//! by another with the same prefetch, and the waiting messages stay on the channel.

use super::{Session, WAIT_BEFORE_RAISING};
use stage_core::Failure;
use tokio::time::Instant;

/// The deliveries up to a tag. Those that are still open at the `due` time are not just passing.
#[derive(Clone, Copy)]
pub(super) struct Watched {
    tag: u64,
    due: Instant,
}

impl Session {
    /// A consumer is clogged by a quarter of its prefetch. That spares a swap for each failure.
    fn clog(&self) -> usize {
        usize::from(self.plan.prefetch(0)).div_ceil(4)
    }

    /// Whether the pipeline has room for a clog, besides those that earlier consumers have left.
    pub(super) fn may_be_clogged(&mut self) -> bool {
        let share = *self.waiting_share.borrow_and_update();
        self.plan.follows_waiting
            && share > 0
            && share >= self.subscription.held_from_earlier() + self.clog()
    }

    /// Replaces the consumer if it is clogged. Otherwise it may give a time to ask again.
    pub(super) async fn unclog(&mut self) -> Result<Option<Instant>, Failure> {
        if self.buffered() > 0 || !self.subscription.is_full() {
            return Ok(None);
        }
        match self.watched {
            Some(Watched { due, .. }) if Instant::now() < due => {}
            Some(Watched { tag, .. }) if self.subscription.held_through(tag) >= self.clog() => {
                self.watched = None;
                // An ack would draw a delivery, which a quorum queue counts if it crosses the cancel.
                let acks = self.subscription.acks().clone();
                acks.withhold();
                if self.subscription.is_full() {
                    self.consume(self.plan.prefetch(0)).await?;
                }
                self.client.request(acks.flush(false)).await?;
            }
            _ => {
                let tag = self.subscription.acks().tags().last();
                self.watched = Some(Watched { tag, due: Instant::now() + WAIT_BEFORE_RAISING });
            }
        }
        Ok(self.watched.map(|it| it.due))
    }
}

use crate::{FailurePolicy, clock::after, policy::Jitter};
use std::time::Duration;
use tokio::time::Instant;

/// The growing delay of a source that does not count deliveries.
///
/// A message that comes again cannot be told from another there. So the delay grows with each
/// *round* of requeues that follows the last one, and starts afresh after a quiet time.
#[derive(Default)]
pub(super) struct Streak {
    rounds: u32,
    /// When the messages of the latest round are due.
    due: Option<Instant>,
}

impl Streak {
    /// The delay for a requeue. If the first round `is_free`, it has none.
    pub(super) fn delay(
        &mut self,
        policy: &FailurePolicy,
        jitter: Jitter,
        is_free: bool,
    ) -> Duration {
        let now = Instant::now();
        let delay =
            |rounds| if rounds == 0 { Duration::ZERO } else { policy.delay(rounds, jitter) };
        match self.due {
            Some(due) if now < due => return delay(self.rounds),
            Some(due) if now < after(due, delay(self.rounds.saturating_add(3))) => {
                self.rounds = self.rounds.saturating_add(1);
            }
            _ => self.rounds = u32::from(!is_free),
        }
        self.due = Some(after(now, delay(self.rounds)));
        delay(self.rounds)
    }
}

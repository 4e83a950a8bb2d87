use std::time::Duration;
use tokio::time::Instant;

/// Says when to pull one message at a time. Plain state.
///
/// The client drops its connection at a header that it cannot read, and with it the rest of that
/// pull. After `ack_wait` the same messages come in the same order, so those behind would never
/// arrive. Nothing tells this from a fault of the network, except that it repeats.
#[derive(Default)]
pub(super) struct Caution {
    /// Connections in a row that were lost, each but the first before its `until`.
    losses: u32,
    /// By when all that was lost with the last connection has come again.
    until: Option<Instant>,
}

impl Caution {
    pub(super) fn note_opened(&mut self, now: Instant, ack_wait: Duration) {
        self.until = Some(now + ack_wait * 2);
    }

    pub(super) fn note_lost(&mut self, now: Instant) {
        self.losses = if self.is_early(now) { self.losses.saturating_add(1) } else { 1 };
    }

    pub(super) fn is_needed(&self, now: Instant) -> bool {
        self.losses > 1 && self.is_early(now)
    }

    fn is_early(&self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }
}

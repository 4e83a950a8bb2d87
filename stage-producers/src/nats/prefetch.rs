use std::time::Duration;
use tokio::time::Instant;

const PERIOD: Duration = Duration::from_millis(10);

/// How many messages to fetch beyond demand: as many as were acked in each of the last two periods.
/// So slow handlers get none, and neither does one batch that is acked at once. Plain state.
pub(super) struct Prefetch {
    most: usize,
    began: Instant,
    /// The count of acks when this period began.
    acked_before: u64,
    last_periods: [u64; 2],
}

impl Prefetch {
    pub(super) fn new(most: usize, now: Instant) -> Self {
        Self { most, began: now, acked_before: 0, last_periods: [0; 2] }
    }

    /// The number, now that so many messages have been `acked` in all.
    pub(super) fn update(&mut self, acked: u64, now: Instant) -> usize {
        let elapsed = now - self.began;
        if elapsed >= PERIOD {
            let each = (acked - self.acked_before) as f64 / elapsed.div_duration_f64(PERIOD);
            let before = if elapsed < PERIOD * 4 { self.last_periods[1] } else { 0 };
            self.last_periods = [before, each as u64];
            (self.began, self.acked_before) = (now, acked);
        }
        self.last_periods[0].min(self.last_periods[1]).min(self.most as u64) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_steady_flow_of_acks_is_fetched_ahead() {
        let after = |acks: u64, every: u64| {
            let (began, gap) = (Instant::now(), Duration::from_millis(every));
            let mut prefetch = Prefetch::new(256, began);
            (1..50).map(|n| prefetch.update(acks * u64::from(n), began + gap * n)).max().unwrap()
        };
        assert_eq!([after(1, 20), after(1000, 500), after(5, 1), after(500, 1)], [0, 0, 50, 256]);
    }
}

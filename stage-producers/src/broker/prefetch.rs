use std::time::Duration;
use tokio::time::Instant;

const MOST_BYTES: usize = 4 << 20;

/// How many messages to fetch beyond demand: as many as went through in each of the last two
/// periods. So slow handlers get none, and neither does one batch that ends at once. Plain state.
pub(crate) struct Prefetch {
    most: usize,
    period: Duration,
    /// How many messages like those of the last fetch fit in `MOST_BYTES`.
    fitting: usize,
    began: Instant,
    /// The total when this period began.
    total_before: u64,
    last_periods: [u64; 2],
}

impl Prefetch {
    pub(crate) fn new(most: usize, period: Duration, now: Instant) -> Self {
        Self { most, period, fitting: 0, began: now, total_before: 0, last_periods: [0; 2] }
    }

    pub(crate) fn note_fetched(&mut self, count: usize, bytes: usize) {
        if let Some(size) = bytes.checked_div(count) {
            self.fitting = MOST_BYTES / size.max(1);
        }
    }

    /// The number, now that a `total` of so many messages has gone through.
    pub(crate) fn update(&mut self, total: u64, now: Instant) -> usize {
        let elapsed = now - self.began;
        if elapsed >= self.period {
            let each = (total - self.total_before) as f64 / elapsed.div_duration_f64(self.period);
            let before = if elapsed < self.period * 4 { self.last_periods[1] } else { 0 };
            self.last_periods = [before, each as u64];
            (self.began, self.total_before) = (now, total);
        }
        let most = self.most.min(self.fitting);
        self.last_periods[0].min(self.last_periods[1]).min(most as u64) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn most_ahead(count: u64, every: u64, size: usize) -> usize {
        let (began, gap) = (Instant::now(), Duration::from_millis(every));
        let mut prefetch = Prefetch::new(256, Duration::from_millis(10), began);
        prefetch.note_fetched(3, 3 * size);
        (1..50).map(|n| prefetch.update(count * u64::from(n), began + gap * n)).max().unwrap()
    }

    #[test]
    fn only_a_steady_flow_is_fetched_ahead_and_less_of_large_messages() {
        let flows = [(1, 20), (1000, 500), (5, 1), (500, 1)];
        assert_eq!(flows.map(|(count, every)| most_ahead(count, every, 100)), [0, 0, 50, 256]);
        assert_eq!(most_ahead(500, 1, 1 << 20), 4);
    }
}

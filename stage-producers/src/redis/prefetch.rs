use std::time::Duration;
use tokio::time::Instant;

/// As much is read ahead as was demanded in the last period of this length.
const PERIOD: Duration = Duration::from_millis(20);
/// With fewer entries in a period, reads are not what takes the time.
const QUICK: usize = 50;
const MOST_BYTES: usize = 4 << 20;

/// How many entries to read ahead of demand, so that reads are large and overlap with the work.
pub(super) struct Prefetch {
    limit: usize,
    /// How many entries like those of the last read fit in `MOST_BYTES`.
    fitting: usize,
    period_began: Instant,
    in_this_period: usize,
    in_last_period: usize,
}

impl Prefetch {
    pub(super) fn new(limit: usize) -> Self {
        let period_began = Instant::now();
        Self { limit, fitting: 0, period_began, in_this_period: 0, in_last_period: 0 }
    }

    pub(super) fn note_read(&mut self, entries: usize, bytes: usize) {
        if let Some(size) = bytes.checked_div(entries) {
            self.fitting = MOST_BYTES / size.max(1);
        }
    }

    pub(super) fn note_emitted(&mut self, entries: usize) {
        self.in_this_period += entries;
    }

    pub(super) fn count(&mut self, now: Instant) -> usize {
        let age = now - self.period_began;
        if age >= PERIOD {
            self.in_last_period =
                (self.in_this_period as f64 * PERIOD.div_duration_f64(age)) as usize;
            (self.period_began, self.in_this_period) = (now, 0);
        }
        let wanted = if self.in_last_period >= QUICK { self.in_last_period } else { 0 };
        wanted.min(self.limit).min(self.fitting)
    }
}

/// The most that one pull asks for. All that are open must fit the client's buffer of 65,536.
const LARGEST_BATCH: usize = 10_000;
const MOST_FULL_BATCHES: usize = 4;

/// Decides when to pull, and for how many messages. Plain state.
///
/// Pulls overlap, and a message does not say which of them it answers. So only their sum is kept.
pub(super) struct Pulls {
    /// What the open pulls may still bring.
    owed: usize,
    max_batch: usize,
}

/// What the producer needs.
#[derive(Clone, Copy, Default)]
pub(super) struct Need {
    pub(super) demand: usize,
    pub(super) prefetch: usize,
    /// Messages that have come, and wait to be emitted.
    pub(super) ready: usize,
}

impl Pulls {
    pub(super) fn new(max_batch: Option<usize>) -> Self {
        Self { owed: 0, max_batch: max_batch.unwrap_or(LARGEST_BATCH).min(LARGEST_BATCH) }
    }

    pub(super) fn are_open(&self) -> bool {
        self.owed > 0
    }

    /// The size of a pull to send now, if any.
    ///
    /// A pull at least doubles what is owed, so few are open, and a server allows only so many.
    pub(super) fn open(&mut self, Need { demand, prefetch, ready }: Need) -> Option<usize> {
        let missing = demand.saturating_add(prefetch).saturating_sub(ready + self.owed);
        let is_due = missing >= self.owed.max(prefetch / 2).max(1)
            && self.owed < self.max_batch * MOST_FULL_BATCHES;
        let batch = is_due.then_some(missing.min(self.max_batch))?;
        self.owed += batch;
        Some(batch)
    }

    /// So many messages have come, or will not come because their pull has expired.
    pub(super) fn close(&mut self, count: usize) {
        self.owed = self.owed.saturating_sub(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    /// The model is a server that serves its waiting pulls in turn, and lets some expire.
    #[test]
    fn unmet_demand_always_has_a_pull_and_no_more_is_fetched_than_is_needed() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let max_batch = random.bool().then(|| random.usize(1..50));
            let (mut pulls, mut waiting) = (Pulls::new(max_batch), VecDeque::new());
            let mut need = Need { prefetch: random.usize(..3) * 100, ..Need::default() };
            for _ in 0..1000 {
                match random.u8(..20) {
                    0 => need.demand += random.usize(..30),
                    1 => pulls.close(waiting.pop_front().unwrap_or(0)),
                    2..8 => {
                        let taken = need.demand.min(need.ready);
                        (need.demand, need.ready) = (need.demand - taken, need.ready - taken);
                    }
                    _ => {
                        let Some(left) = waiting.pop_front() else { continue };
                        waiting.extend(Some(left - 1).filter(|&left| left > 0));
                        need.ready += 1;
                        pulls.close(1);
                    }
                }
                while let Some(batch) = pulls.open(need) {
                    assert!((1..=max_batch.unwrap_or(usize::MAX)).contains(&batch), "seed {seed}");
                    waiting.push_back(batch);
                }
                let owed: usize = waiting.iter().sum();
                assert_eq!(pulls.are_open(), owed > 0, "seed {seed}");
                assert!(need.ready + owed <= need.demand + need.prefetch, "seed {seed}");
                assert!(need.demand <= need.ready || owed > 0, "seed {seed}");
                assert!(waiting.len() <= 32, "seed {seed}");
            }
        }
    }
}

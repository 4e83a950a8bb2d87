use foldhash::{HashMap, HashSet};

/// At least so many new keys get a number between two sweeps.
const SWEEP_INTERVAL: usize = 1024;

/// Gives each of a batcher's own order keys a small number, which no other key in use has.
///
/// Items leave a batcher in many ways, so numbers are not returned one by one. Now and then a sweep
/// frees all that no item has any more.
pub(super) struct ItemKeys {
    /// By the hash of a key.
    numbers: HashMap<u64, u32>,
    free: Vec<u32>,
    sweep_at: usize,
}

impl ItemKeys {
    pub(super) fn new() -> Self {
        Self { numbers: HashMap::default(), free: Vec::new(), sweep_at: SWEEP_INTERVAL }
    }

    pub(super) fn number(&mut self, hash: u64) -> u32 {
        let next = self.numbers.len() as u32;
        *self.numbers.entry(hash).or_insert_with(|| self.free.pop().unwrap_or(next))
    }

    pub(super) fn is_sweep_due(&self) -> bool {
        self.numbers.len() >= self.sweep_at
    }

    /// Frees the numbers that are not `in_use`. The longer that list, the later the next sweep.
    pub(super) fn sweep(&mut self, in_use: impl Iterator<Item = u32>) {
        let mut count = 0;
        let in_use = HashSet::from_iter(in_use.inspect(|_| count += 1));
        let unused = self.numbers.extract_if(|_, number| !in_use.contains(number));
        self.free.extend(unused.map(|(_, number)| number));
        self.sweep_at = self.numbers.len() + SWEEP_INTERVAL.max(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is the list of the items in the batcher.
    #[test]
    fn items_share_a_number_exactly_if_they_share_a_key() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut keys, mut items) = (ItemKeys::new(), Vec::<(u64, u32)>::new());
            for _ in 0..10_000 {
                if keys.is_sweep_due() {
                    keys.sweep(items.iter().map(|it| it.1));
                }
                let hash = if random.bool() { random.u64(..10) } else { random.u64(..) };
                let number = keys.number(hash);
                assert!(items.iter().all(|it| (it.0 == hash) == (it.1 == number)), "seed {seed}");
                assert!(number as usize <= SWEEP_INTERVAL + 30, "seed {seed}");
                items.push((hash, number));
                if items.len() > 30 {
                    items.swap_remove(random.usize(..items.len()));
                }
            }
        }
    }
}

const END: u32 = u32::MAX;

/// Gives each order key that has messages a numbered slot.
///
/// Most keys come and go with one message, and with a general hash map that is a third of a keyed
/// message's cost. Here the keys are hashes already, and a slot is neither built nor moved.
pub(crate) struct KeyTable {
    /// The first slot of each chain. There are a power of two of them.
    chains: Vec<u32>,
    slots: Vec<KeySlot>,
    /// The first of the slots that are not in use, which are a chain too.
    free: u32,
    len: usize,
}

struct KeySlot {
    hash: u64,
    holds: u32,
    next: u32,
}

impl KeyTable {
    pub(crate) fn new() -> Self {
        Self { chains: vec![END], slots: Vec::new(), free: END, len: 0 }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn chain(&self, hash: u64) -> usize {
        hash as usize & (self.chains.len() - 1)
    }

    /// Reads what holding or releasing these keys will. Here the cache misses overlap; there, each
    /// would wait.
    #[inline]
    pub(crate) fn warm(&self, hashes: impl Iterator<Item = u64>) {
        if self.chains.len() > 1 << 15 {
            let last = self.slots.len() - 1;
            let first_slot = |hash| &self.slots[last.min(self.chains[self.chain(hash)] as usize)];
            std::hint::black_box(hashes.fold(0, |all, hash| all ^ first_slot(hash).next));
        }
    }

    #[inline]
    pub(crate) fn hash(&self, at: u32) -> u64 {
        self.slots[at as usize].hash
    }

    pub(crate) fn holds(&self, at: u32) -> u32 {
        self.slots[at as usize].holds
    }

    /// Adds a hold on a key.
    #[inline]
    pub(crate) fn hold(&mut self, hash: u64) -> u32 {
        let mut at = self.chains[self.chain(hash)];
        while let Some(slot) = self.slots.get_mut(at as usize) {
            if slot.hash == hash {
                slot.holds += 1;
                return at;
            }
            at = slot.next;
        }
        if self.free == END {
            self.add_slot();
        }
        let (at, chain) = (self.free, self.chain(hash));
        let slot = &mut self.slots[at as usize];
        (self.free, slot.next, self.chains[chain]) = (slot.next, self.chains[chain], at);
        (slot.hash, slot.holds) = (hash, 1);
        self.len += 1;
        at
    }

    /// Every slot is in use. Chains are kept so many that a walk along one is rare, as far as they
    /// fit the processor's cache.
    #[cold]
    fn add_slot(&mut self) {
        if (self.slots.len() * 8).min(1 << 15).max(self.slots.len() * 2) > self.chains.len() {
            self.chains = vec![END; self.chains.len() * 2];
            for at in 0..self.slots.len() {
                let chain = self.chain(self.slots[at].hash);
                self.slots[at].next = std::mem::replace(&mut self.chains[chain], at as u32);
            }
        }
        self.free = self.slots.len() as u32;
        self.slots.push(KeySlot { hash: 0, holds: 0, next: END });
    }

    /// Gives a key one hold if it has none. That is for a user who frees its keys by sweeping.
    pub(crate) fn pin(&mut self, hash: u64) -> u32 {
        let at = self.hold(hash);
        self.slots[at as usize].holds = 1;
        at
    }

    /// Releases each pinned key that is not `in_use`.
    pub(crate) fn sweep(&mut self, in_use: impl Iterator<Item = u32>) {
        let mut stays = vec![false; self.slots.len()];
        in_use.for_each(|at| stays[at as usize] = true);
        for (at, stays) in (0..).zip(stays) {
            if !stays && self.holds(at) > 0 {
                self.release(at);
            }
        }
    }

    /// Takes a hold off a key. True if that was the last, and the key is gone.
    #[inline]
    pub(crate) fn release(&mut self, at: u32) -> bool {
        let slot = &mut self.slots[at as usize];
        slot.holds -= 1;
        if slot.holds > 0 {
            return false;
        }
        let (hash, next) = (slot.hash, std::mem::replace(&mut slot.next, self.free));
        let chain = self.chain(hash);
        let mut link = &mut self.chains[chain];
        while *link != at {
            let before = *link as usize;
            link = &mut self.slots[before].next;
        }
        *link = next;
        self.free = at;
        self.len -= 1;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is the list of holds. The hashes are chosen to collide.
    #[test]
    fn holds_share_a_slot_exactly_if_they_share_a_key() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut keys, mut holds) = (KeyTable::new(), Vec::<(u64, u32)>::new());
            for step in 0..200 {
                if holds.is_empty() || random.u32(0..200) > step {
                    let hash = random.u64(0..4) | random.u64(0..8) << 32;
                    let slot = keys.hold(hash);
                    assert!(holds.iter().all(|it| (it.0 == hash) == (it.1 == slot)), "seed {seed}");
                    holds.push((hash, slot));
                } else {
                    let (hash, slot) = holds.swap_remove(random.usize(..holds.len()));
                    assert_eq!(
                        keys.release(slot),
                        holds.iter().all(|it| it.0 != hash),
                        "seed {seed}"
                    );
                }
                let distinct = std::collections::BTreeSet::from_iter(&holds).len();
                assert!(keys.len() == distinct && keys.slots.len() <= 32, "seed {seed}");
            }
        }
    }

    /// The model is the list of the items that have a pinned key.
    #[test]
    fn a_sweep_frees_exactly_the_keys_that_no_item_has() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut keys, mut items) = (KeyTable::new(), Vec::<(u64, u32)>::new());
            for _ in 0..500 {
                let hash = if random.bool() { random.u64(..10) } else { random.u64(..) };
                let slot = keys.pin(hash);
                assert!(items.iter().all(|it| (it.0 == hash) == (it.1 == slot)), "seed {seed}");
                items.push((hash, slot));
                items.retain(|_| random.u8(..20) > 0);
                if random.u8(..10) == 0 {
                    keys.sweep(items.iter().map(|it| it.1));
                    assert_eq!(
                        keys.len(),
                        std::collections::BTreeSet::from_iter(&items).len(),
                        "seed {seed}"
                    );
                }
            }
        }
    }
}

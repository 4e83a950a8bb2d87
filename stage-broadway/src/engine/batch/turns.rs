/// Which order keys a batcher may start an item of.
///
/// A key is *held* by a batch that is running or waits for another try, and by an item that is with
/// the failure handler. In a look along the waiting batches, it is also *claimed* by each of those.
#[derive(Debug, Default)]
pub(super) struct KeyTurns {
    /// By the number of a key: its holds, and the look in which it was last claimed.
    keys: Vec<(u32, u64)>,
    holds: usize,
    look: u64,
}

/// How many of a batch's items could start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Free {
    All,
    Some,
    None,
}

impl KeyTurns {
    /// Whether no key is held.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.holds == 0
    }

    pub(super) fn held(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.keys).filter(|(_, (holds, _))| *holds > 0).map(|(key, _)| key)
    }

    fn entry(&mut self, key: u32) -> &mut (u32, u64) {
        if self.keys.len() <= key as usize {
            self.keys.resize(key as usize + 1, (0, 0));
        }
        &mut self.keys[key as usize]
    }

    pub(super) fn hold(&mut self, keys: &[u32]) {
        self.holds += keys.len();
        keys.iter().for_each(|&key| self.entry(key).0 += 1);
    }

    pub(super) fn release(&mut self, keys: &[u32]) {
        self.holds -= keys.len();
        keys.iter().for_each(|&key| self.entry(key).0 -= 1);
    }

    /// Forgets the claims.
    #[inline]
    pub(super) fn begin_look(&mut self) {
        self.look += 1;
    }

    pub(super) fn claim(&mut self, keys: impl Iterator<Item = u32>) {
        let look = self.look;
        keys.for_each(|key| self.entry(key).1 = look);
    }

    #[inline]
    pub(super) fn is_free(&self, key: Option<u32>) -> bool {
        let entry = key.and_then(|key| self.keys.get(key as usize));
        entry.is_none_or(|&(holds, claimed)| holds == 0 && claimed != self.look)
    }
}

impl Free {
    pub(super) fn of(items: impl Iterator<Item = bool>) -> Self {
        match items.fold((false, false), |(some, not), free| (some || free, not || !free)) {
            (_, false) => Self::All,
            (true, true) => Self::Some,
            (false, true) => Self::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is the list of the batches that hold keys, and of those that wait.
    #[test]
    fn a_key_is_free_when_no_batch_holds_it_and_no_earlier_one_has_it() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut turns, mut holding, mut waiting) =
                (KeyTurns::default(), Vec::<Vec<u32>>::new(), Vec::new());
            for _ in 0..100 {
                match random.u8(..4) {
                    0 | 1 => {
                        waiting.push(Vec::from_iter((0..random.u8(..4)).map(|_| random.u32(..9))))
                    }
                    2 if !waiting.is_empty() => {
                        let batch = waiting.remove(random.usize(..waiting.len()));
                        turns.hold(&batch);
                        holding.push(batch);
                    }
                    _ => turns.release(&holding.pop().unwrap_or_default()),
                }
                turns.begin_look();
                for (place, batch) in waiting.iter().enumerate() {
                    for &key in batch {
                        let mut others = holding.iter().chain(&waiting[..place]).flatten();
                        assert_eq!(
                            turns.is_free(Some(key)),
                            others.all(|&it| it != key),
                            "seed {seed}"
                        );
                    }
                    turns.claim(batch.iter().copied());
                }
                assert_eq!(turns.is_empty(), holding.iter().all(Vec::is_empty), "seed {seed}");
            }
        }
    }
}

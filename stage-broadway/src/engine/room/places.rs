/// A capacity, and how much of it each source holds. It has no clock and no waker.
#[derive(Debug)]
pub(super) struct Room {
    capacity: usize,
    /// Messages that wait for a retry or their key, as far as they have places beside the capacity.
    parked: usize,
    held: Vec<usize>,
    used: usize,
}

/// How a room is divided at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sharing {
    /// How many sources have work.
    pub(super) sources: usize,
    /// How many places one of them can put to use, if that is more than its share.
    pub(super) useful: usize,
}

impl Room {
    pub(super) fn new(sources: usize) -> Self {
        Self { capacity: 0, parked: 0, held: vec![0; sources], used: 0 }
    }

    /// What is held stays, even if it no longer fits.
    pub(super) fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
    }

    #[inline]
    pub(super) fn set_parked(&mut self, parked: usize) {
        self.parked = parked;
    }

    #[inline]
    pub(super) fn enter(&mut self, source: usize, count: usize) {
        self.held[source] = self.held[source].saturating_add(count);
        self.used = self.used.saturating_add(count);
    }

    #[inline]
    pub(super) fn leave(&mut self, source: usize, count: usize) {
        self.held[source] = self.held[source].saturating_sub(count);
        self.used = self.used.saturating_sub(count);
    }

    pub(super) fn clear(&mut self) {
        self.held.fill(0);
        self.used = 0;
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    /// The capacity, and the places of those that are parked.
    #[inline]
    pub(super) fn limit(&self) -> usize {
        self.capacity.saturating_add(self.parked)
    }

    #[inline]
    pub(super) fn used(&self) -> usize {
        self.used
    }

    #[inline]
    pub(super) fn held_by(&self, source: usize) -> usize {
        self.held[source]
    }

    #[inline]
    pub(super) fn free(&self) -> usize {
        self.limit().saturating_sub(self.used)
    }

    /// How many more one source may hold, whether or not so many are free. This is the rule of
    /// fairness.
    ///
    /// Each source with work has an equal share, and at least one place. It may have more as far as
    /// that is useful, but leaves each of the others a place. The places of parked messages are not
    /// divided, since all of them may be this source's.
    #[inline]
    pub(super) fn allowance(&self, source: usize, Sharing { sources, useful }: Sharing) -> usize {
        let most = match sources {
            0 | 1 => self.capacity,
            _ => (self.capacity / sources).max(useful.min(self.most_of_one(sources))).max(1),
        };
        most.saturating_add(self.parked).saturating_sub(self.held[source])
    }

    /// What one of so many sources holds beyond the most that it may, after the room has shrunk.
    pub(super) fn excess(&self, sources: usize) -> usize {
        let most = self.most_of_one(sources).saturating_add(self.parked);
        self.held.iter().max().map_or(0, |held| held.saturating_sub(most))
    }

    #[inline]
    fn most_of_one(&self, sources: usize) -> usize {
        self.capacity.saturating_sub(sources.saturating_sub(1)).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is the list of the messages in the room, each as its source.
    #[test]
    fn each_source_can_have_its_share_and_none_shuts_another_out() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (sources, capacity) = (random.usize(1..6), random.usize(5..60));
            let useful = if random.bool() { 0 } else { random.usize(..100) };
            let (sharing, parked) =
                (Sharing { sources, useful }, random.usize(..8).saturating_sub(4));
            let (mut room, mut model) = (Room::new(sources), Vec::new());
            room.resize(capacity);
            room.set_parked(parked);
            for _ in 0..300 {
                let source = random.usize(..sources);
                if random.u8(..4) > 0 {
                    let count = random.usize(..=room.allowance(source, sharing).min(room.free()));
                    room.enter(source, count);
                    model.extend(std::iter::repeat_n(source, count));
                } else if !model.is_empty() {
                    room.leave(model.swap_remove(random.usize(..model.len())), 1);
                }

                assert_eq!(room.free() + model.len(), capacity + parked, "seed {seed}");
                for source in 0..sources {
                    let held = model.iter().filter(|&&it| it == source).count();
                    let most = held + room.allowance(source, sharing) - parked;
                    assert_eq!(room.held_by(source), held, "seed {seed}");
                    assert!(
                        most >= capacity / sources && most + sources - 1 <= capacity,
                        "seed {seed}"
                    );
                    assert!(most <= useful.max(capacity / sources), "seed {seed}");
                    assert!(most >= useful || most + sources - 1 == capacity, "seed {seed}");
                }
                assert_eq!(room.excess(sources), 0, "seed {seed}");
            }

            room.resize(sources);
            let fullest = (0..sources).map(|source| room.held_by(source)).max().unwrap();
            assert_eq!(room.excess(sources), fullest.saturating_sub(1 + parked), "seed {seed}");
        }
    }
}

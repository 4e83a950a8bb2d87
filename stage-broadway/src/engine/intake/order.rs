use super::keys::Keys;
use crate::engine::job::{Job, Tag};
use foldhash::HashMap;
use parking_lot::Mutex;
use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering},
};

/// A key that is never without a message keeps its recalls. Beyond this many, the oldest are joined.
const RECALLS_KEPT: usize = 16;

/// The order keys that have a message in flight.
///
/// Each gets a small number, by which the steps and batchers keep its messages in order. When one
/// goes back to its source, the later ones of its key are *recalled*: they go back too.
pub(crate) struct Order {
    state: Mutex<State>,
    /// Mirrors `!recalled.is_empty()`, so that the usual message takes no lock here.
    has_recalls: AtomicBool,
    in_use: AtomicBool,
}

struct State {
    keys: Keys,
    /// By key, the serials that arrived behind a message that has since gone back.
    recalled: HashMap<u32, Vec<Range<u64>>>,
    /// Above that of every message that has had a key.
    next_serial: u64,
}

impl Order {
    pub(crate) fn new() -> Self {
        let state = State { keys: Keys::new(), recalled: HashMap::default(), next_serial: 0 };
        Self { state: Mutex::new(state), has_recalls: false.into(), in_use: false.into() }
    }

    pub(crate) fn live_keys(&self) -> usize {
        self.state.lock().keys.len()
    }

    /// The hash that a live key's number stands for.
    pub(crate) fn hash(&self, key: u32) -> u64 {
        self.state.lock().keys.hash(key)
    }

    /// Whether any message has ever had a key.
    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.in_use.load(Ordering::Relaxed)
    }

    /// Whether any message may be recalled.
    #[inline]
    pub(crate) fn has_recalls(&self) -> bool {
        self.has_recalls.load(Ordering::Acquire)
    }

    /// Gives new messages the numbers of their keys, from the hashes of those.
    pub(super) fn enter<T>(&self, jobs: &mut [Job<T>], hashes: &[Option<u64>]) {
        if !self.is_in_use() {
            self.in_use.store(true, Ordering::Relaxed);
        }
        let mut state = self.state.lock();
        for (jobs, hashes) in jobs.chunks_mut(64).zip(hashes.chunks(64)) {
            state.keys.warm(hashes.iter().flatten().copied());
            for (job, hash) in jobs.iter_mut().zip(hashes) {
                job.tag.set_key(hash.map(|hash| state.keys.hold(hash)));
            }
        }
        state.next_serial = jobs.last().map_or(state.next_serial, |job| job.tag.serial + 1);
    }

    /// Messages with these keys are settled.
    pub(crate) fn leave(&self, keys: &[u32]) {
        let State { keys: live, recalled, .. } = &mut *self.state.lock();
        for keys in keys.chunks(64) {
            live.warm(keys.iter().map(|&key| live.hash(key)));
            for &key in keys {
                if live.release(key) && !recalled.is_empty() {
                    recalled.remove(&key);
                    self.has_recalls.store(!recalled.is_empty(), Ordering::Release);
                }
            }
        }
    }

    /// A message goes back to its source, so the later ones of its key are recalled.
    ///
    /// One that was recalled itself recalls no others: those may be redeliveries already.
    pub(crate) fn recall(&self, tag: Tag) {
        let Some(key) = tag.key() else { return };
        let State { recalled, next_serial, .. } = &mut *self.state.lock();
        let ranges = recalled.entry(key).or_default();
        if !ranges.iter().any(|range| range.contains(&tag.serial)) {
            ranges.retain(|range| range.start <= tag.serial && !range.is_empty());
            if ranges.len() == RECALLS_KEPT {
                ranges[0].end = ranges.remove(1).end;
            }
            ranges.push(tag.serial + 1..*next_serial);
        }
        self.has_recalls.store(true, Ordering::Release);
    }

    #[inline(always)]
    pub(crate) fn is_recalled(&self, tag: Tag) -> bool {
        let key = tag.key().filter(|_| self.has_recalls());
        key.is_some_and(|key| self.recalls(key, tag.serial))
    }

    #[cold]
    fn recalls(&self, key: u32, serial: u64) -> bool {
        self.state
            .lock()
            .recalled
            .get(&key)
            .is_some_and(|all| all.iter().any(|it| it.contains(&serial)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model marks each message in flight that was behind one of its key when that went back.
    #[test]
    fn exactly_the_messages_behind_one_that_goes_back_are_recalled() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (order, mut in_flight) = (Order::new(), Vec::<(Tag, bool)>::new());
            for serial in 0..RECALLS_KEPT as u64 * 4 {
                if in_flight.is_empty() || random.u8(..5) < 3 {
                    let mut jobs = [Job { message: ().into(), tag: Tag::new(serial, 0, 0) }];
                    order.enter::<()>(&mut jobs, &[Some(random.u64(..3))]);
                    in_flight.push((jobs[0].tag, false));
                } else {
                    let place = random.usize(..in_flight.len());
                    let (tag, recalled) = in_flight.remove(place);
                    if random.bool() {
                        order.recall(tag);
                        let later = in_flight[place..].iter_mut().filter(|_| !recalled);
                        later.filter(|it| it.0.key() == tag.key()).for_each(|it| it.1 = true);
                    }
                    order.leave(tag.key().as_slice());
                }
                for &(tag, recalled) in &in_flight {
                    assert_eq!(order.is_recalled(tag), recalled, "seed {seed}");
                }
            }
            order.leave(&Vec::from_iter(in_flight.iter().filter_map(|it| it.0.key())));
            assert!(order.live_keys() == 0 && !order.has_recalls(), "seed {seed}");
        }
    }
}

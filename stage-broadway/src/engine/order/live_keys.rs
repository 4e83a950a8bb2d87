use super::{key_table::KeyTable, recall::Recall};
use crate::engine::link::{Job, Tag, can_go_back};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use stage_core::{FetchMark, host::Receipt};
use std::sync::atomic::{AtomicBool, Ordering};

/// The order keys that have a message in flight.
///
/// Each gets a small number, by which the steps and batchers keep its messages in order. When one
/// goes back to its source, the later ones of its key are *recalled*: they go back too. So do those
/// that arrive afterwards, if they had left the source before it was told. A source that does
/// not restore the order has a part in this only during a stop, when nothing comes again.
pub(crate) struct Order {
    state: Mutex<OrderState>,
    /// These mirror the state, so that the usual message takes no lock here.
    has_recalls: AtomicBool,
    has_hot_keys: AtomicBool,
    in_use: AtomicBool,
}

struct OrderState {
    keys: KeyTable,
    /// By the hash of a key.
    recalls: HashMap<u64, Recall>,
    /// How many of those have messages to recall.
    with_ranges: usize,
    /// Above that of every message that has had a key.
    next_serial: u64,
    /// The sources that do not restore the order of what goes back.
    unordered: HashSet<u32>,
    is_stopping: bool,
}

impl Order {
    pub(crate) fn new() -> Self {
        let state = OrderState {
            keys: KeyTable::new(),
            recalls: HashMap::default(),
            with_ranges: 0,
            next_serial: 0,
            unordered: HashSet::default(),
            is_stopping: false,
        };
        let (has_recalls, has_hot_keys, in_use) = Default::default();
        Self { state: Mutex::new(state), has_recalls, has_hot_keys, in_use }
    }

    pub(crate) fn live_keys(&self) -> usize {
        self.state.lock().keys.len()
    }

    /// From now on, a message that goes back takes its key's later ones along on every source.
    pub(crate) fn begin_stop(&self) {
        let mut state = self.state.lock();
        state.is_stopping = true;
        state.unordered.clear();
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
        self.has_recalls.load(Ordering::SeqCst)
    }

    /// Gives new messages of one source the numbers of their keys, from the hashes of those.
    ///
    /// It takes out and gives those that go back at once, and closes the gaps in the serials.
    pub(crate) fn enter<T>(&self, jobs: &mut Vec<Job<T>>, hashes: &[Option<u64>]) -> Vec<Job<T>> {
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
        if let Some(Job { message, tag }) = jobs.first()
            && !state.is_stopping
            && Receipt::of(message).source_restores_order() == Some(false)
        {
            state.unordered.insert(tag.source);
        }
        let back =
            if state.recalls.is_empty() { Vec::new() } else { self.turn_back(&mut state, jobs) };
        state.next_serial = jobs.last().map_or(state.next_serial, |job| job.tag.serial + 1);
        back
    }

    #[cold]
    fn turn_back<T>(
        &self,
        OrderState { keys, recalls, .. }: &mut OrderState,
        jobs: &mut Vec<Job<T>>,
    ) -> Vec<Job<T>> {
        let (Some(first), Some(last)) = (jobs.first(), jobs.last()) else { return Vec::new() };
        let (first, latest) = (first.tag, Receipt::of(&last.message).fetch_mark());
        // By key, the arrivals that hold it and have not been looked at.
        let mut unseen = HashMap::<u32, u32>::default();
        jobs.iter()
            .filter_map(|job| job.tag.key())
            .for_each(|key| *unseen.entry(key).or_default() += 1);
        let back = Vec::from_iter(jobs.extract_if(.., |Job { message, tag }| {
            let Some((key, unseen)) = tag.key().and_then(|key| Some((key, unseen.get_mut(&key)?)))
            else {
                return false;
            };
            let in_flight = (keys.holds(key) - *unseen) as usize;
            *unseen -= 1;
            let receipt = Receipt::of(message);
            let recall = recalls.get_mut(&keys.hash(key));
            let (recall, left) = (recall.filter(|_| can_go_back(receipt)), receipt.fetch_mark());
            // A source that keeps exact marks keeps an order, and loses nothing by a release.
            let seems_returned = message.is_redelivered() && !receipt.has_exact_fetch_mark();
            let back =
                recall.is_some_and(|it| it.turns_back(tag.source, left, seems_returned, in_flight));
            if back {
                tag.set_returning();
            }
            back
        }));
        jobs.iter_mut().zip(first.serial..).for_each(|(job, serial)| job.tag.serial = serial);
        recalls.retain(|_, recall| recall.outlasts(first.source, latest));
        self.has_hot_keys.store(recalls.values().any(Recall::is_hot), Ordering::SeqCst);
        back
    }

    /// Whether a message that was turned back must stay until others of its key have gone back.
    pub(crate) fn has_stragglers(&self, tag: Tag) -> bool {
        let OrderState { keys, recalls, .. } = &*self.state.lock();
        let recall =
            tag.key().and_then(|key| Some((recalls.get(&keys.hash(key))?, keys.holds(key))));
        recall.is_some_and(|(recall, in_flight)| recall.has_stragglers(in_flight as usize))
    }

    /// How often in a row the most troubled key has had messages go back.
    pub(crate) fn rounds(&self) -> u32 {
        self.state
            .lock()
            .recalls
            .values()
            .filter(|it| it.is_hot())
            .map(Recall::rounds)
            .max()
            .unwrap_or(0)
    }

    /// Whether a source that `owes` messages may be asked for more.
    ///
    /// While messages of a busy key go back, each ask would fetch more that have to follow them.
    #[inline]
    pub(crate) fn allows_ask(&self, source: usize, owes: bool) -> bool {
        let holds_back = |it: &Recall| it.holds_back(source as u32, owes);
        !(self.has_hot_keys.load(Ordering::SeqCst)
            && self.state.lock().recalls.values().any(holds_back))
    }

    /// Messages with these keys are settled.
    pub(crate) fn leave(&self, keys: &[u32]) {
        let OrderState { keys: live, recalls, with_ranges, .. } = &mut *self.state.lock();
        for keys in keys.chunks(64) {
            live.warm(keys.iter().map(|&key| live.hash(key)));
            for &key in keys {
                if live.release(key)
                    && !recalls.is_empty()
                    && let Some(recall) = recalls.get_mut(&live.hash(key))
                {
                    *with_ranges -= usize::from(recall.has_ranges());
                    recall.forget_ranges();
                    self.has_recalls.store(*with_ranges > 0, Ordering::SeqCst);
                }
            }
        }
    }

    /// A message goes back to its source. True if later ones of its key may be recalled by that.
    ///
    /// If it is `awaited`, its settler must call [`begin_telling`](Self::begin_telling) and
    /// [`end_telling`](Self::end_telling).
    pub(crate) fn recall(&self, tag: &mut Tag, awaited: bool) -> bool {
        let Some(key) = tag.key().filter(|_| !tag.is_returning()) else { return false };
        let OrderState { keys, recalls, with_ranges, next_serial, unordered, .. } =
            &mut *self.state.lock();
        if unordered.contains(&tag.source) {
            return false;
        }
        let recall = recalls.entry(keys.hash(key)).or_default();
        let had_ranges = recall.has_ranges();
        let has_recalled = recall.add(*tag, *next_serial, awaited);
        *with_ranges += usize::from(recall.has_ranges() && !had_ranges);
        self.has_recalls.store(*with_ranges > 0, Ordering::SeqCst);
        if awaited {
            tag.set_returning();
        }
        has_recalled && keys.holds(key) > 1
    }

    /// A source is about to hear of messages with these keys that go back.
    #[inline]
    pub(crate) fn begin_telling(&self, source: usize, keys: &[u32]) {
        self.mark(source as u32, keys, Recall::begin_telling);
    }

    #[inline]
    pub(crate) fn end_telling(&self, source: usize, keys: &[u32]) {
        self.mark(source as u32, keys, Recall::end_telling);
    }

    #[inline]
    fn mark(&self, source: u32, returning: &[u32], note: fn(&mut Recall, u32, FetchMark)) {
        if !returning.is_empty() {
            let (OrderState { keys, recalls, .. }, now) =
                (&mut *self.state.lock(), FetchMark::advance());
            for &key in returning {
                if let Some(recall) = recalls.get_mut(&keys.hash(key)) {
                    note(recall, source, now);
                }
            }
        }
    }

    #[inline(always)]
    pub(crate) fn is_recalled(&self, tag: Tag) -> bool {
        let key = tag.key().filter(|_| self.has_recalls());
        key.is_some_and(|key| self.recalls(key, tag))
    }

    #[cold]
    fn recalls(&self, key: u32, tag: Tag) -> bool {
        let state = self.state.lock();
        let recall = state.recalls.get(&state.keys.hash(key));
        recall.is_some_and(|it| it.covers(tag.serial)) && !state.unordered.contains(&tag.source)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model marks each message in flight that was behind one of its key when that went back,
    /// unless that one was recalled itself and is not awaited.
    #[test]
    fn exactly_the_messages_behind_one_that_goes_back_are_recalled() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (order, mut in_flight) = (Order::new(), Vec::<(Tag, bool)>::new());
            for serial in 0..64 {
                if in_flight.is_empty() || random.u8(..5) < 3 {
                    let mut jobs = vec![Job { message: ().into(), tag: Tag::new(serial, 0, 0) }];
                    order.enter::<()>(&mut jobs, &[Some(random.u64(..3))]);
                    in_flight.push((jobs[0].tag, false));
                } else {
                    let (place, awaited) = (random.usize(..in_flight.len()), random.bool());
                    let (mut tag, recalled) = in_flight.remove(place);
                    let key = tag.key();
                    if random.bool() {
                        order.recall(&mut tag, awaited);
                        order.begin_telling(0, key.filter(|_| tag.is_returning()).as_slice());
                        order.end_telling(0, key.filter(|_| tag.is_returning()).as_slice());
                        let later = in_flight[place..].iter_mut().filter(|_| awaited || !recalled);
                        later.filter(|it| it.0.key() == key).for_each(|it| it.1 = true);
                    }
                    order.leave(key.as_slice());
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

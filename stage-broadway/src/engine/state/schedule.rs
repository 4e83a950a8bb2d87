use super::keys::Keys;
use foldhash::HashMap;
use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    vec,
};
use tokio::time::Instant;

const NO_KEY: u32 = u32::MAX;

/// A message, and what the pipeline knows of it.
#[derive(Debug)]
pub(crate) struct Job<M> {
    pub(crate) message: M,
    pub(crate) tag: Tag,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tag {
    /// Its place in the order of arrival.
    pub(crate) serial: u64,
    /// The slot of the group that it arrived in.
    pub(crate) arrival: u32,
    key: u32,
}

impl Tag {
    /// Stands for its order key, for as long as the message is held.
    #[inline]
    pub(crate) fn key(self) -> Option<u32> {
        (self.key != NO_KEY).then_some(self.key)
    }
}

/// Which message is processed next: in order of arrival, and one of a key at a time.
pub(crate) struct Schedule<M> {
    ready: VecDeque<Job<M>>,
    /// Waiting for another try, by due time and serial.
    delayed: BTreeMap<(Instant, u64), Job<M>>,
    keys: Keys<Key<M>>,
    /// By key, the serials that arrived behind a message that has since gone back to its source.
    recalled: HashMap<u32, Range<u64>>,
    next_serial: u64,
}

/// What is known of a key while the pipeline holds a message of it.
struct Key<M> {
    /// A message of this key is ready, running or delayed.
    taken: bool,
    /// Few keys have a queue, and a small slot keeps more of them in the processor's cache.
    #[expect(clippy::box_collection)]
    waiting: Option<Box<VecDeque<Job<M>>>>,
}

impl<M> Default for Key<M> {
    fn default() -> Self {
        Self { taken: false, waiting: None }
    }
}

impl<M> Schedule<M> {
    pub(crate) fn new() -> Self {
        let (ready, delayed, recalled, next_serial) = Default::default();
        Self { ready, delayed, keys: Keys::new(), recalled, next_serial }
    }

    #[inline]
    pub(crate) fn ready(&self) -> usize {
        self.ready.len()
    }

    pub(crate) fn delayed(&self) -> usize {
        self.delayed.len()
    }

    pub(crate) fn keys(&self) -> usize {
        self.keys.len()
    }

    /// Takes note of a new message. It must [`leave`](Self::leave) in the end.
    #[inline]
    pub(crate) fn enter(&mut self, key: Option<u64>, arrival: u32) -> Tag {
        let key = key.map_or(NO_KEY, |hash| self.keys.hold(hash));
        self.next_serial += 1;
        Tag { serial: self.next_serial - 1, arrival, key }
    }

    /// Speeds up the `enter` of these keys, if there are very many live ones.
    #[inline]
    pub(crate) fn expect(&self, keys: &[Option<u64>]) {
        self.keys.warm(keys.iter().flatten().copied());
    }

    /// Takes note of `count` new messages that have no key, and makes them ready.
    #[inline]
    pub(crate) fn enter_unkeyed(
        &mut self,
        messages: &mut vec::IntoIter<M>,
        count: usize,
        arrival: u32,
    ) {
        let (first, mut source) = (self.next_serial, std::mem::take(messages));
        self.next_serial += count as u64;
        let jobs = (0..count).map(|n| Job {
            message: source.next().expect("there are `count` messages"),
            tag: Tag { serial: first + n as u64, arrival, key: NO_KEY },
        });
        if self.ready.is_empty() {
            // A `Vec` is much quicker to fill, and an empty deque becomes one for nothing.
            let mut ready = Vec::from(std::mem::take(&mut self.ready));
            ready.extend(jobs);
            self.ready = ready.into();
        } else {
            self.ready.extend(jobs);
        }
        *messages = source;
    }

    /// Makes a message ready, or queues it behind the one that has its key.
    #[inline(always)]
    pub(crate) fn enqueue(&mut self, job: Job<M>) {
        if let Some(slot) = job.tag.key() {
            let key = &mut self.keys[slot];
            if std::mem::replace(&mut key.taken, true) {
                return key.waiting.get_or_insert_default().push_back(job);
            }
        }
        self.ready.push_back(job);
    }

    /// The ready message in this place.
    #[inline(always)]
    pub(crate) fn peek_at(&mut self, place: usize) -> Option<&mut Job<M>> {
        self.ready.get_mut(place)
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<Job<M>> {
        self.ready.pop_front()
    }

    /// Pops `count` messages into an empty buffer.
    pub(crate) fn pop_many(&mut self, count: usize, into: &mut Vec<Job<M>>) {
        if count == self.ready.len() {
            *into = std::mem::replace(&mut self.ready, std::mem::take(into).into()).into();
        } else {
            into.extend(self.ready.drain(..count));
        }
    }

    /// The processors are done with a message that was popped: the next of its key may run.
    #[inline(always)]
    pub(crate) fn unlock(&mut self, tag: Tag) {
        if let Some(slot) = tag.key() {
            let key = &mut self.keys[slot];
            match key.waiting.as_mut().and_then(|waiting| waiting.pop_front()) {
                Some(next) => self.ready.push_back(next),
                None => key.taken = false,
            }
        }
    }

    /// The pipeline is done with a message.
    #[inline(always)]
    pub(crate) fn leave(&mut self, tag: Tag) {
        if let Some(slot) = tag.key().filter(|&slot| self.keys.release(slot)) {
            let key = &mut self.keys[slot];
            key.taken = false;
            key.waiting.take_if(|waiting| waiting.capacity() > 4);
            if self.has_recalls() {
                self.recalled.remove(&slot);
            }
        }
    }

    pub(crate) fn leave_all(&mut self, jobs: &[Job<M>]) {
        for jobs in jobs.chunks(64) {
            let slots = jobs.iter().filter_map(|job| job.tag.key());
            self.keys.warm(slots.map(|slot| self.keys.hash(slot)));
            jobs.iter().for_each(|job| self.leave(job.tag));
        }
    }

    /// A message goes back to its source, so the later ones of its key that are held are recalled.
    ///
    /// One that was recalled itself recalls no others: those may be redeliveries already.
    pub(crate) fn recall(&mut self, tag: Tag) {
        if let Some(slot) = tag.key().filter(|_| !self.is_recalled(tag)) {
            let recalled = self.recalled.entry(slot).or_default();
            let earlier = if Range::is_empty(recalled) { u64::MAX } else { recalled.start };
            *recalled = earlier.min(tag.serial + 1)..self.next_serial;
        }
    }

    /// Takes out the recalled messages that are queued behind this one and `can_go`.
    pub(crate) fn withdraw(&mut self, tag: Tag, can_go: impl Fn(&mut M) -> bool) -> Vec<Job<M>> {
        let Some(queue) = tag.key().and_then(|slot| self.keys[slot].waiting.take()) else {
            return Vec::new();
        };
        let mut waiting = Vec::from(*queue);
        let goes = |job: &mut Job<M>| self.is_recalled(job.tag) && can_go(&mut job.message);
        let gone = waiting.extract_if(.., goes).collect();
        self.keys[tag.key].waiting = Some(Box::new(waiting.into()));
        gone
    }

    /// Whether any message may be recalled.
    #[inline]
    pub(crate) fn has_recalls(&self) -> bool {
        !self.recalled.is_empty()
    }

    #[inline]
    pub(crate) fn is_recalled(&self, tag: Tag) -> bool {
        self.has_recalls() && self.recalled.get(&tag.key).is_some_and(|it| it.contains(&tag.serial))
    }

    /// Keeps a message that was popped, and its key, until `due`.
    pub(crate) fn delay(&mut self, job: Job<M>, due: Instant) {
        self.delayed.insert((due, job.tag.serial), job);
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|(&(due, _), _)| due)
    }

    /// Makes the delayed messages that are due ready, ahead of newer ones.
    pub(crate) fn wake_due(&mut self, now: Instant) {
        let later = self.delayed.split_off(&(now, u64::MAX));
        for job in std::mem::replace(&mut self.delayed, later).into_values().rev() {
            self.ready.push_front(job);
        }
    }

    /// Takes out every message that is not running. Nothing may be scheduled after this.
    pub(crate) fn drain(&mut self) -> Vec<Job<M>> {
        let mut all: Vec<_> = self.ready.drain(..).collect();
        all.extend(std::mem::take(&mut self.delayed).into_values());
        all.extend(self.keys.values().filter_map(|key| key.waiting.take()).flat_map(|jobs| *jobs));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    /// The model is the list of messages that the processors still owe, oldest first.
    #[test]
    fn exactly_the_oldest_message_of_each_key_can_run() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut schedule = Schedule::<Option<u64>>::new();
            let mut owed: Vec<(u64, Option<u64>)> = Vec::new();
            let mut running: Vec<Job<Option<u64>>> = Vec::new();
            let now = Instant::now();
            for step in 0.. {
                match random.u8(0..6) {
                    0 | 1 if step < 200 => {
                        let key = Some(random.u64(0..5)).filter(|&key| key > 0);
                        let tag = schedule.enter(key, 0);
                        schedule.enqueue(Job { message: key, tag });
                        owed.push((tag.serial, key));
                    }
                    2 => running.extend(schedule.pop()),
                    3 => schedule.wake_due(now + Duration::from_secs(1)),
                    _ if running.is_empty() => {}
                    _ => {
                        let job = running.swap_remove(random.usize(..running.len()));
                        let (tag, key) = (job.tag, job.message);
                        if random.u8(0..5) == 0 {
                            schedule.delay(job, now);
                            continue;
                        }
                        owed.retain(|&(serial, _)| serial != tag.serial);
                        if key.is_some() && random.u8(0..5) == 0 {
                            schedule.recall(tag);
                            let gone = schedule.withdraw(tag, |_| true);
                            let later: Vec<_> = owed.extract_if(.., |o| o.1 == key).collect();
                            let serials = gone.iter().map(|job| job.tag.serial);
                            assert!(serials.eq(later.iter().map(|o| o.0)), "seed {seed}");
                            gone.iter().for_each(|job| schedule.leave(job.tag));
                        }
                        schedule.unlock(tag);
                        schedule.leave(tag);
                    }
                }
                let first = |&(serial, key): &(u64, Option<u64>)| {
                    key.is_none() || owed.iter().find(|o| o.1 == key) == Some(&(serial, key))
                };
                let expected: Vec<u64> = owed.iter().filter(|o| first(o)).map(|o| o.0).collect();
                let free = schedule.ready.iter().chain(schedule.delayed.values()).chain(&running);
                let mut free: Vec<u64> = free.map(|job| job.tag.serial).collect();
                free.sort_unstable();
                assert_eq!(free, expected, "seed {seed}");
                if step > 200 && owed.is_empty() {
                    break;
                }
            }
            assert_eq!(schedule.keys(), 0, "seed {seed}");
        }
    }
}

use super::item::Item;
use crate::{
    Failure,
    engine::{link::Group, order::KeyQueue},
};
use std::{
    collections::{BTreeMap, VecDeque},
    mem,
};
use tokio::time::Instant;

/// What a message that has its key's turn waits for.
#[derive(Clone, Debug)]
pub(super) enum Wait {
    /// The time of its next try, after this failure.
    Retry(Instant, Failure),
    /// The time of its next delivery, after this failure.
    Redelivery(Instant, Failure),
    /// The end of its suspension.
    Suspended,
    /// Nothing, but it lets the others go first.
    Turn,
}

/// Which messages may start in a step: in order of arrival, and one of a key at a time.
pub(super) struct Schedule<I> {
    ready: VecDeque<I>,
    /// Waiting for another try, by due time and serial.
    delayed: BTreeMap<(Instant, u64), (I, Wait)>,
    /// Redeliveries that are due. They get every other start at most, so that they cannot keep new
    /// messages out.
    overdue: VecDeque<I>,
    /// Starts since one of those was made ready.
    starts: usize,
    suspended: Vec<I>,
    keys: KeyQueue<I>,
}

impl<I: Item> Schedule<I> {
    pub(super) fn new() -> Self {
        Self {
            ready: VecDeque::new(),
            delayed: BTreeMap::new(),
            overdue: VecDeque::new(),
            starts: 0,
            suspended: Vec::new(),
            keys: KeyQueue::new(),
        }
    }

    #[inline]
    pub(super) fn ready(&self) -> usize {
        self.ready.len()
    }

    #[inline]
    pub(super) fn has_overdue(&self) -> bool {
        !self.overdue.is_empty()
    }

    pub(super) fn delayed(&self) -> usize {
        self.delayed.len() + self.overdue.len()
    }

    /// Makes each message ready, or queues it behind the one that has its key. If not `keyed`,
    /// none has one.
    #[inline]
    pub(super) fn add(&mut self, group: &mut Group<I::Source, I::Input>, keyed: bool) {
        let mut place = self.ready.len();
        I::receive(group, &mut self.ready);
        if !keyed {
            return;
        }
        // Until the first that must wait, they can stay where they are.
        while self.ready.get(place).is_some_and(|item| self.keys.try_take(item.tag().key())) {
            place += 1;
        }
        for item in self.ready.split_off(place) {
            self.ready.extend(self.keys.admit(item.tag().key(), item));
        }
    }

    #[inline]
    pub(super) fn take_one(&mut self) -> Option<I> {
        self.starts += 1;
        self.ready.pop_front()
    }

    /// Makes overdue messages ready: one if it is its turn, or enough for the `idle` workers.
    #[inline]
    pub(super) fn admit_overdue(&mut self, idle: usize) {
        if self.overdue.is_empty() {
            return;
        }
        let count = idle.max(1).saturating_sub(self.ready.len()).max(usize::from(self.starts > 1));
        if count > 0 {
            self.starts = 0;
            self.ready.extend(self.overdue.drain(..count.min(self.overdue.len())));
        }
    }

    /// Takes the first `count` ready messages, into an empty buffer.
    #[inline]
    pub(super) fn take(&mut self, count: usize, into: &mut Vec<I>) {
        if count == self.ready.len() {
            *into = mem::replace(&mut self.ready, mem::take(into).into()).into();
        } else {
            into.extend(self.ready.drain(..count));
        }
    }

    /// Makes messages that were taken ready again, ahead of the others.
    #[inline]
    pub(super) fn put_back(&mut self, items: impl DoubleEndedIterator<Item = I>) {
        items.rev().for_each(|item| self.ready.push_front(item));
    }

    /// The step is done with a message that was taken: the next of its key may run.
    #[inline]
    pub(super) fn unlock(&mut self, key: u32) {
        if let Some(next) = self.keys.release(key) {
            self.ready.push_back(next);
        }
    }

    /// Takes out those of the messages waiting for a key that `goes`.
    pub(super) fn withdraw(&mut self, key: u32, goes: impl Fn(&I) -> bool) -> Vec<I> {
        self.keys.withdraw(key, goes)
    }

    /// Keeps a message that was taken, and its key.
    pub(super) fn delay(&mut self, item: I, wait: Wait) {
        match wait {
            Wait::Retry(due, _) | Wait::Redelivery(due, _) => {
                drop(self.delayed.insert((due, item.tag().serial), (item, wait)))
            }
            Wait::Turn => self.ready.push_back(item),
            Wait::Suspended => self.suspended.push(item),
        }
    }

    /// Makes those of the delayed messages ready that no longer have to wait.
    pub(super) fn review(&mut self, mut waits: impl FnMut(&mut I, &Wait) -> bool) {
        let delayed = self.delayed.extract_if(.., |_, (item, wait)| !waits(item, wait));
        let mut ready = Vec::from_iter(delayed.map(|(_, (item, _))| item));
        ready.extend(self.suspended.extract_if(.., |item| !waits(item, &Wait::Suspended)));
        self.put_back(ready.into_iter());
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|(&(due, _), _)| due)
    }

    /// Makes the delayed messages that are due overdue, or after a retry, ready ahead of newer ones.
    pub(super) fn wake_due(&mut self, now: Instant) {
        let due = self.delayed.extract_if(..(now, u64::MAX), |_, _| true);
        let mut retries = Vec::new();
        for (item, wait) in due.map(|(_, delayed)| delayed) {
            match wait {
                Wait::Redelivery(..) => self.overdue.push_back(item),
                _ => retries.push(item),
            }
        }
        self.put_back(retries.into_iter());
    }

    /// Takes out every message that has not been taken.
    pub(super) fn drain(&mut self) -> Vec<I> {
        let mut all = Vec::from_iter(self.ready.drain(..));
        all.extend(mem::take(&mut self.delayed).into_values().map(|(item, _)| item));
        all.extend(self.overdue.drain(..));
        all.append(&mut self.suspended);
        all.extend(self.keys.drain());
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::link::{Job, Tag};
    use std::time::Duration;

    /// The model is the list of messages that the step still owes, oldest first.
    #[test]
    fn exactly_the_oldest_message_of_each_key_can_run() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut schedule, mut serial) = (Schedule::<Job<()>>::new(), 0);
            let mut owed: Vec<(u64, Option<u32>)> = Vec::new();
            let mut running: Vec<Job<()>> = Vec::new();
            let now = Instant::now();
            for step in 0.. {
                match random.u8(0..9) {
                    0 if step < 200 => {
                        let mut group = Group::default();
                        for _ in 0..random.u8(1..5) {
                            let key = random.u32(0..5).checked_sub(1);
                            let mut tag = Tag::new(serial, 0, 0);
                            tag.set_key(key);
                            group.jobs.push(Job { message: ().into(), tag });
                            owed.push((serial, key));
                            serial += 1;
                        }
                        schedule.add(&mut group, true);
                    }
                    1 | 2 => {
                        let mut run = Vec::new();
                        schedule.take(random.usize(..=schedule.ready()), &mut run);
                        schedule.put_back(run.drain(random.usize(..=run.len())..));
                        running.extend(run);
                    }
                    3 if random.bool() => schedule.admit_overdue(random.usize(..3)),
                    3 if random.bool() => schedule.review(|_, _| random.bool()),
                    3 => schedule.wake_due(now + Duration::from_secs(1)),
                    _ if running.is_empty() => {}
                    _ => {
                        let job = running.swap_remove(random.usize(..running.len()));
                        let tag = job.tag;
                        if random.u8(0..5) == 0 {
                            schedule.delay(
                                job,
                                random
                                    .choice([
                                        Wait::Retry(now, "no".into()),
                                        Wait::Redelivery(now, "no".into()),
                                        Wait::Suspended,
                                        Wait::Turn,
                                    ])
                                    .unwrap(),
                            );
                            continue;
                        }
                        owed.retain(|&(serial, _)| serial != tag.serial);
                        let Some(key) = tag.key() else { continue };
                        if random.u8(0..5) == 0 {
                            let gone = schedule.withdraw(key, |job| job.tag.serial % 3 > 0);
                            let later = owed.extract_if(.., |o| o.1 == tag.key() && o.0 % 3 > 0);
                            let serials = gone.iter().map(|job| job.tag.serial);
                            assert!(serials.eq(later.map(|o| o.0)), "seed {seed}");
                        }
                        schedule.unlock(key);
                    }
                }
                let first = |&(serial, key): &(u64, Option<u32>)| {
                    key.is_none() || owed.iter().find(|o| o.1 == key) == Some(&(serial, key))
                };
                let expected: Vec<u64> = owed.iter().filter(|o| first(o)).map(|o| o.0).collect();
                let free = schedule
                    .ready
                    .iter()
                    .chain(schedule.delayed.values().map(|it| &it.0))
                    .chain(&schedule.overdue)
                    .chain(&schedule.suspended)
                    .chain(&running);
                let mut free: Vec<u64> = free.map(|job| job.tag.serial).collect();
                free.sort_unstable();
                assert_eq!(free, expected, "seed {seed}");
                if step > 200 && owed.is_empty() {
                    break;
                }
            }
            assert!((0..4).all(|key| schedule.keys.try_take(Some(key))), "seed {seed}");
        }
    }
}

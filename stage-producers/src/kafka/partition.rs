use super::Delivery;
use crate::offsets::Offsets;
use foldhash::HashMap;
use std::{
    collections::{BTreeSet, VecDeque, hash_map::Entry},
    ops::Range,
};
use tokio::time::Instant;

/// With this much waiting for a delay, a key or a dead letter, no more records are read.
const MOST_WAITING: usize = 1000;
const MOST_WAITING_BYTES: usize = 16 << 20;

/// The unfinished records of one partition, and which of them may be emitted. Plain state.
pub(super) struct Partition {
    offsets: Offsets<Held>,
    limits: Limits,
    /// By order key. A record with no key is in one only while it waits.
    lines: HashMap<u64, Line>,
    /// The keys of lines that may be able to go on.
    runnable: VecDeque<u64>,
    /// When each delay ends, with the record's serial.
    delayed: BTreeSet<(Instant, u64)>,
    emitted: usize,
    waiting: usize,
    dead_lettering: usize,
    /// Of the waiting records and the dead letters.
    bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// How many records may be read from the oldest unfinished one on.
    pub(super) ahead: usize,
    /// How many of one key may be out, so that a stuck key cannot fill a pipeline.
    pub(super) per_key: usize,
}

struct Held {
    delivery: Delivery,
    key: Option<u64>,
    read_at: Instant,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Emitted,
    Delayed,
    Waiting,
    DeadLettering,
}

#[derive(Default)]
struct Line {
    emitted: usize,
    /// The serials of those that are delayed or waiting.
    waiting: BTreeSet<u64>,
    /// One has come back. Those that were behind it follow, and only then can the line go on.
    is_returning: bool,
}

/// A record to emit.
pub(super) struct Next {
    pub(super) serial: u64,
    pub(super) key: Option<u64>,
    pub(super) delivery: Delivery,
}

impl Partition {
    pub(super) fn new(start: u64, finished: Vec<Range<u64>>, limits: Limits) -> Self {
        let (lines, runnable, delayed, emitted, waiting, dead_lettering, bytes) =
            Default::default();
        let offsets = Offsets::new(start, finished);
        Self { offsets, limits, lines, runnable, delayed, emitted, waiting, dead_lettering, bytes }
    }

    pub(super) fn next_offset(&self) -> u64 {
        self.offsets.next()
    }

    /// The offset to commit.
    pub(super) fn prefix_end(&self) -> u64 {
        self.offsets.prefix_end()
    }

    pub(super) fn finished_beyond(&self) -> Vec<Range<u64>> {
        self.offsets.finished_beyond()
    }

    pub(super) fn first_serial(&self) -> u64 {
        self.offsets.first_serial()
    }

    /// A record that is unfinished.
    pub(super) fn record(&mut self, serial: u64) -> Option<Delivery> {
        self.offsets.get_mut(serial).map(|held| held.delivery.clone())
    }

    pub(super) fn oldest_read_at(&self) -> Option<Instant> {
        self.offsets.oldest().map(|held| held.read_at)
    }

    pub(super) fn is_too_far_ahead(&self) -> bool {
        self.offsets.distance() >= self.limits.ahead
    }

    #[inline]
    pub(super) fn may_read(&self) -> bool {
        !self.is_too_far_ahead()
            && self.waiting + self.dead_lettering < MOST_WAITING
            && self.bytes < MOST_WAITING_BYTES
    }

    /// Whether any record may yet finish without being emitted again.
    pub(super) fn is_busy(&self) -> bool {
        self.emitted + self.dead_lettering > 0
    }

    /// Whether [`take`](Self::take) may give more, or at another time, after a settling.
    pub(super) fn has_waiting(&self) -> bool {
        self.waiting > 0
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first().map(|it| it.0)
    }

    /// There is no record from the last that was read up to this offset.
    pub(super) fn advance(&mut self, offset: u64) {
        self.offsets.advance(offset);
    }

    /// The log was cut back, and reading goes on at this offset.
    pub(super) fn rewind(&mut self, offset: u64) {
        self.offsets.rewind(offset);
    }

    /// Adds a record that was read, and gives it back if it may be emitted now.
    #[inline]
    pub(super) fn add(
        &mut self,
        delivery: Delivery,
        key: Option<u64>,
        now: Instant,
    ) -> Option<Next> {
        let offset = delivery.offset() as u64;
        if offset < self.offsets.next() {
            self.offsets.rewind(offset);
        }
        let held = || Held { delivery: delivery.clone(), key, read_at: now, state: State::Emitted };
        let serial = self.offsets.add(offset, held)?;
        if let Some(line) = key.map(|key| self.lines.entry(key).or_default()) {
            if !line.waiting.is_empty() || line.emitted >= self.limits.per_key {
                line.waiting.insert(serial);
                self.waiting += 1;
                self.bytes += delivery.size();
                self.offsets.get_mut(serial)?.state = State::Waiting;
                return None;
            }
            line.emitted += 1;
        }
        self.emitted += 1;
        Some(Next { serial, key, delivery })
    }

    /// Gives a record that had to wait, and may be emitted now.
    pub(super) fn take(&mut self, now: Instant) -> Option<Next> {
        while self.next_due().is_some_and(|due| due <= now) {
            let (_, serial) = self.delayed.pop_first()?;
            let held = self.offsets.get_mut(serial)?;
            held.state = State::Waiting;
            self.runnable.push_back(held.key.unwrap_or(serial));
        }
        loop {
            let key = *self.runnable.front()?;
            if let Some(next) = self.take_from(key) {
                return Some(next);
            }
            self.runnable.pop_front();
        }
    }

    fn take_from(&mut self, key: u64) -> Option<Next> {
        let line = self.lines.get_mut(&key)?;
        let serial = *line.waiting.first()?;
        let held = self.offsets.get_mut(serial)?;
        if held.state == State::Delayed || line.is_returning || line.emitted >= self.limits.per_key
        {
            return None;
        }
        line.waiting.pop_first();
        self.bytes -= held.delivery.size();
        if held.key.is_some() {
            line.emitted += 1;
        } else if line.waiting.is_empty() && line.emitted == 0 {
            self.lines.remove(&key);
        }
        (held.state, self.emitted, self.waiting) =
            (State::Emitted, self.emitted + 1, self.waiting - 1);
        Some(Next { serial, key: held.key, delivery: held.delivery.clone() })
    }

    /// Takes an emitted record back into the given state. One that is about to finish stays `Emitted`.
    #[inline]
    fn settle(&mut self, serial: u64, state: State) -> Option<&mut Held> {
        let held = self.offsets.get_mut(serial).filter(|held| held.state == State::Emitted)?;
        (held.state, self.emitted) = (state, self.emitted - 1);
        if state != State::Emitted {
            self.bytes += held.delivery.size();
        }
        let comes_again = matches!(state, State::Delayed | State::Waiting);
        if held.key.is_some() || comes_again {
            let key = held.key.unwrap_or(serial);
            let mut entry = match self.lines.entry(key) {
                Entry::Occupied(entry) => entry,
                Entry::Vacant(entry) => entry.insert_entry(Line::default()),
            };
            let line = entry.get_mut();
            line.emitted -= usize::from(held.key.is_some());
            line.is_returning = (line.is_returning || comes_again) && line.emitted > 0;
            if comes_again {
                line.waiting.insert(serial);
                self.waiting += 1;
            }
            if !line.waiting.is_empty() {
                if !line.is_returning && self.runnable.back() != Some(&key) {
                    self.runnable.push_back(key);
                }
            } else if line.emitted == 0 {
                entry.remove();
            }
        }
        Some(held)
    }

    #[inline]
    pub(super) fn ack(&mut self, serial: u64) {
        if self.settle(serial, State::Emitted).is_some() {
            self.offsets.finish(serial);
        }
    }

    pub(super) fn release(&mut self, serial: u64) {
        self.settle(serial, State::Waiting);
    }

    pub(super) fn requeue(&mut self, serial: u64, due: Instant) {
        let Some(held) = self.settle(serial, State::Delayed) else { return };
        held.delivery.count_failure();
        self.delayed.insert((due, serial));
    }

    /// Gives the record, which stays unfinished until its dead letter is [written](Self::written).
    pub(super) fn reject(&mut self, serial: u64) -> Option<Delivery> {
        let delivery = self.settle(serial, State::DeadLettering)?.delivery.clone();
        self.dead_lettering += 1;
        Some(delivery)
    }

    pub(super) fn written(&mut self, serial: u64) {
        if self.offsets.get_mut(serial).is_some_and(|held| held.state == State::DeadLettering) {
            self.dead_lettering -= 1;
            self.bytes -= self.offsets.finish(serial).map_or(0, |held| held.delivery.size());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    /// The model is the key and the state of each record, whose offset is its serial.
    #[test]
    fn records_go_out_in_the_order_of_their_key_and_none_is_left_waiting() {
        #[derive(Clone, Copy, PartialEq)]
        enum Model {
            Waiting(Instant),
            Out,
            Rejected,
            Finished,
        }
        for seed in 0..500 {
            let (mut random, mut now) = (fastrand::Rng::with_seed(seed), Instant::now());
            let limits = Limits { ahead: random.usize(1..60), per_key: random.usize(1..5) };
            let mut partition = Partition::new(0, Vec::new(), limits);
            let mut records = Vec::<(Option<u64>, Model)>::new();
            for step in 0.. {
                let is_ending = step > 300;
                let mut emitted = Vec::new();
                if !is_ending && partition.may_read() && random.bool() {
                    let key = random.bool().then(|| u64::MAX - random.u64(..3));
                    let delivery = Delivery::new("x").with_position("", 0, records.len() as i64);
                    records.push((key, Model::Waiting(now)));
                    emitted.extend(partition.add(delivery, key, now));
                }
                now += Duration::from_secs(1);
                emitted.extend((0..random.u8(..3)).map_while(|_| partition.take(now)));
                for Next { serial, key, delivery } in emitted {
                    let (earlier, index) = (&records[..serial as usize], serial as usize);
                    let of_key = |all: &[(Option<u64>, Model)]| {
                        Vec::from_iter(
                            all.iter().filter(|it| key.is_some() && it.0 == key).map(|it| it.1),
                        )
                    };
                    assert!(
                        matches!(records[index], (own, Model::Waiting(due)) if own == key && due <= now)
                    );
                    assert!(
                        !of_key(earlier).iter().any(|it| matches!(it, Model::Waiting(_))),
                        "seed {seed}"
                    );
                    assert!(!of_key(&records[index..]).contains(&Model::Out), "seed {seed}");
                    assert!(
                        of_key(earlier).iter().filter(|it| **it == Model::Out).count()
                            < limits.per_key
                    );
                    assert_eq!(delivery.offset() as u64, serial, "seed {seed}");
                    records[index].1 = Model::Out;
                }
                let first =
                    records.iter().position(|it| it.1 != Model::Finished).unwrap_or(records.len());
                assert_eq!(partition.prefix_end(), first as u64, "seed {seed}");
                assert!(records.len() - first <= limits.ahead && step < 10_000, "seed {seed}");
                let is_busy = |it: &(_, Model)| matches!(it.1, Model::Out | Model::Rejected);
                assert_eq!(partition.is_busy(), records.iter().any(is_busy), "seed {seed}");
                if first == records.len() {
                    if is_ending { break } else { continue }
                }
                let (index, due) =
                    (random.usize(first..records.len()), now + Duration::from_secs(9));
                let serial = index as u64;
                records[index].1 = match (records[index].1, random.u8(..6)) {
                    (Model::Out, 0) => (partition.release(serial), Model::Waiting(now)).1,
                    (Model::Out, 1) => (partition.requeue(serial, due), Model::Waiting(due)).1,
                    (Model::Out, 2) => (partition.reject(serial).unwrap(), Model::Rejected).1,
                    (Model::Out, _) => (partition.ack(serial), Model::Finished).1,
                    (Model::Rejected, _) => (partition.written(serial), Model::Finished).1,
                    (state, _) => (partition.ack(serial), state).1,
                };
            }
            assert!(
                partition.lines.is_empty() && !partition.has_waiting() && partition.bytes == 0,
                "seed {seed}"
            );
        }
    }
}

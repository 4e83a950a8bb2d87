use std::{collections::VecDeque, ops::Range};

/// Which records of a log are finished, when they finish in any order. Plain state.
///
/// Offsets rise, with gaps. Each record that is read gets the next *serial*, which has none, and
/// keeps a `T` until it is finished.
#[derive(Debug)]
pub(crate) struct Offsets<T> {
    /// From the oldest unfinished record on.
    slots: VecDeque<(u64, Option<T>)>,
    first_serial: u64,
    /// Every record before this offset has been read.
    next: u64,
    /// What an earlier reader has finished, from `next` on.
    inherited: VecDeque<Range<u64>>,
}

impl<T> Offsets<T> {
    /// Reading begins at `start`. The `finished` ranges beyond that are in order.
    pub(crate) fn new(start: u64, finished: Vec<Range<u64>>) -> Self {
        Self { slots: VecDeque::new(), first_serial: 0, next: start, inherited: finished.into() }
    }

    /// The offset from which reading goes on.
    #[cfg(any(feature = "kafka", test))]
    pub(crate) fn next(&self) -> u64 {
        self.next
    }

    /// Adds a record at or after [`next`](Self::next). Gives its serial, unless it is finished already.
    #[inline]
    pub(crate) fn add(&mut self, offset: u64, make: impl FnOnce() -> T) -> Option<u64> {
        self.advance(offset);
        self.next = offset + 1;
        if self.inherited.front().is_some_and(|range| range.contains(&offset)) {
            return None;
        }
        self.slots.push_back((offset, Some(make())));
        Some(self.first_serial + self.slots.len() as u64 - 1)
    }

    /// There is no record from `next` up to this offset.
    #[inline]
    pub(crate) fn advance(&mut self, offset: u64) {
        self.next = self.next.max(offset);
        while self.inherited.pop_front_if(|range| range.end <= self.next).is_some() {}
    }

    /// The log was cut back to this offset, and has other records from there on. Unfinished ones
    /// beyond it now hold the prefix there.
    #[cfg(feature = "kafka")]
    pub(crate) fn rewind(&mut self, offset: u64) {
        self.slots.iter_mut().for_each(|slot| slot.0 = slot.0.min(offset));
        self.next = offset;
        self.inherited.clear();
    }

    /// The serial of the oldest unfinished record, or of the next to be read.
    #[cfg(feature = "kafka")]
    pub(crate) fn first_serial(&self) -> u64 {
        self.first_serial
    }

    #[inline]
    fn slot(&mut self, serial: u64) -> Option<&mut Option<T>> {
        let index = usize::try_from(serial.checked_sub(self.first_serial)?).ok()?;
        self.slots.get_mut(index).map(|slot| &mut slot.1)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, serial: u64) -> Option<&mut T> {
        self.slot(serial)?.as_mut()
    }

    #[inline]
    pub(crate) fn finish(&mut self, serial: u64) -> Option<T> {
        let kept = self.slot(serial)?.take();
        while self.slots.pop_front_if(|slot| slot.1.is_none()).is_some() {
            self.first_serial += 1;
        }
        kept
    }

    pub(crate) fn oldest(&self) -> Option<&T> {
        self.slots.front()?.1.as_ref()
    }

    /// How many records were read from the oldest unfinished one on.
    pub(crate) fn distance(&self) -> usize {
        self.slots.len()
    }

    /// The end of the finished prefix.
    pub(crate) fn prefix_end(&self) -> u64 {
        let inherited = self.inherited.front().filter(|range| range.start <= self.next);
        self.slots.front().map_or(inherited.map_or(self.next, |range| range.end), |slot| slot.0)
    }

    /// The ranges beyond the prefix in which every record is finished, in order.
    pub(crate) fn finished_beyond(&self) -> Vec<Range<u64>> {
        let (mut ranges, prefix_end) = (Vec::<Range<u64>>::new(), self.prefix_end());
        let mut add = |range: Range<u64>| match ranges.last_mut() {
            _ if range.is_empty() || range.start <= prefix_end => {}
            Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
            _ => ranges.push(range),
        };
        let mut start = None;
        for (offset, _) in self.slots.iter().filter(|slot| slot.1.is_some()) {
            start.replace(offset + 1).into_iter().for_each(|start| add(start..*offset));
        }
        start.into_iter().for_each(|start| add(start..self.next));
        self.inherited.iter().for_each(|range| add(range.start.max(self.next)..range.end));
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::{BTreeMap, BTreeSet};

    #[test]
    fn offsets_with_gaps_finish_in_any_order() {
        for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
            let mut offsets = Offsets::new(0, Vec::new());
            let serials = [10, 111, 112].map(|offset| offsets.add(offset, || ()).unwrap());
            for index in order {
                assert!(offsets.prefix_end() < 113);
                offsets.finish(serials[index]);
            }
            assert_eq!(offsets.prefix_end(), 113);
        }
    }

    /// The model is the log, and the set of its records that any reader has finished.
    #[test]
    fn a_reader_that_takes_over_gets_exactly_the_unfinished_records() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let log = Vec::from_iter((0..150).filter(|_| random.u8(..4) > 0));
            let (mut finished, mut held) = (BTreeSet::new(), BTreeMap::new());
            let mut offsets = Offsets::new(0, Vec::new());
            for _ in 0..300 {
                let unread = log.iter().copied().find(|&offset| offset >= offsets.next());
                match (random.u8(..20), unread) {
                    (0, _) => {
                        offsets = Offsets::new(offsets.prefix_end(), offsets.finished_beyond());
                        held.clear();
                    }
                    (1, _) => offsets.advance(unread.unwrap_or(150)),
                    (2..12, Some(offset)) => {
                        let serial = offsets.add(offset, || offset);
                        assert_eq!(serial.is_none(), finished.contains(&offset), "seed {seed}");
                        held.extend(serial.map(|serial| (offset, serial)));
                    }
                    _ => {
                        let Some(&offset) = random.choice(Vec::from_iter(held.keys())) else {
                            continue;
                        };
                        let serial = held.remove(&offset).unwrap();
                        assert_eq!(offsets.finish(serial), Some(offset), "seed {seed}");
                        assert_eq!(offsets.finish(serial), None, "seed {seed}");
                        finished.insert(offset);
                    }
                }
                let (end, beyond) = (offsets.prefix_end(), offsets.finished_beyond());
                for offset in &log {
                    let is_passed = *offset < end || beyond.iter().any(|it| it.contains(offset));
                    assert_eq!(is_passed, finished.contains(offset), "seed {seed}");
                }
                assert_eq!(offsets.oldest(), held.keys().next(), "seed {seed}");
                assert!(held.keys().next().is_none_or(|&oldest| end == oldest), "seed {seed}");
            }
        }
    }
}

use crate::engine::job::Job;
use foldhash::HashMap;
use std::{
    collections::{VecDeque, hash_map::Entry},
    mem,
};

/// An output that a flatten draws from.
pub(super) struct Input<I> {
    pub(super) job: Job<()>,
    pub(super) items: I,
}

/// The outputs that a flatten holds, and whose turn it is.
pub(super) struct Inputs<I> {
    ready: VecDeque<Input<I>>,
    /// Those that are suspended, or whose source or message has all of its share of the parts.
    parked: Vec<Input<I>>,
    /// Each key that has an output among those, with its later ones.
    behind: HashMap<u32, VecDeque<Input<I>>>,
    behind_count: usize,
    /// No output overtakes another, so the keys need no care.
    keeps_order: bool,
}

impl<I> Inputs<I> {
    pub(super) fn new(keeps_order: bool) -> Self {
        let (ready, parked, behind, behind_count) = Default::default();
        Self { ready, parked, behind, behind_count, keeps_order }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ready.is_empty() && self.parked.is_empty()
    }

    /// Those that wait for their key, or are parked.
    pub(super) fn waiting(&self) -> usize {
        self.parked.len() + self.behind_count
    }

    #[inline]
    pub(super) fn add(&mut self, input: Input<I>) {
        match input.job.tag.key().filter(|_| !self.keeps_order).map(|key| self.behind.entry(key)) {
            Some(Entry::Occupied(mut later)) => {
                self.behind_count += 1;
                return later.get_mut().push_back(input);
            }
            Some(Entry::Vacant(none)) => drop(none.insert(VecDeque::new())),
            None => {}
        }
        self.ready.push_back(input);
    }

    /// The caller gives it back, or says that it is [`done`](Self::done).
    #[inline]
    pub(super) fn take(&mut self) -> Option<Input<I>> {
        self.ready.pop_front()
    }

    #[inline]
    pub(super) fn give_back(&mut self, input: Input<I>, keeps_turn: bool) {
        if keeps_turn || self.keeps_order {
            self.ready.push_front(input)
        } else {
            self.ready.push_back(input)
        }
    }

    pub(super) fn park(&mut self, input: Input<I>) {
        self.parked.push(input);
    }

    #[inline]
    pub(super) fn unpark(&mut self) {
        self.parked.drain(..).rev().for_each(|input| self.ready.push_front(input));
    }

    #[inline]
    pub(super) fn done(&mut self, key: Option<u32>) {
        let Some(Entry::Occupied(mut later)) =
            key.filter(|_| !self.keeps_order).map(|key| self.behind.entry(key))
        else {
            return;
        };
        match later.get_mut().pop_front() {
            Some(next) => {
                self.behind_count -= 1;
                self.ready.push_back(next);
            }
            None => drop(later.remove()),
        }
    }

    /// Takes out all of them, those of each key in order.
    pub(super) fn drain(&mut self) -> Vec<Input<I>> {
        self.unpark();
        self.behind_count = 0;
        self.ready.drain(..).chain(mem::take(&mut self.behind).into_values().flatten()).collect()
    }
}

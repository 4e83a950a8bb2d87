use crate::engine::{link::Job, order::KeyQueue};
use stage_core::contain::Contained;
use std::collections::VecDeque;

/// An output that a flatten draws from.
pub(super) struct Input<I> {
    pub(super) job: Job<()>,
    pub(super) items: Contained<I>,
}

/// The outputs that a flatten holds, and whose turn it is.
pub(super) struct Inputs<I> {
    ready: VecDeque<Input<I>>,
    /// Those that are suspended, or whose source or message has all of its share of the parts.
    skipped: Vec<Input<I>>,
    /// The later outputs of the keys of all those. `None` if no output overtakes another.
    keys: Option<KeyQueue<Input<I>>>,
}

impl<I> Inputs<I> {
    pub(super) fn new(keeps_order: bool) -> Self {
        let keys = (!keeps_order).then(KeyQueue::new);
        Self { ready: VecDeque::new(), skipped: Vec::new(), keys }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ready.is_empty() && self.skipped.is_empty()
    }

    /// Those that wait for their key, or have been skipped.
    pub(super) fn parked(&self) -> usize {
        self.skipped.len() + self.keys.as_ref().map_or(0, KeyQueue::waiting)
    }

    #[inline]
    pub(super) fn add(&mut self, input: Input<I>) {
        let tag = input.job.tag;
        match &mut self.keys {
            Some(keys) => self.ready.extend(keys.admit(tag.key(), input)),
            None => self.ready.push_back(input),
        }
    }

    /// The caller gives it back, skips it, or says that it is [`done`](Self::done).
    #[inline]
    pub(super) fn take(&mut self) -> Option<Input<I>> {
        self.ready.pop_front()
    }

    #[inline]
    pub(super) fn give_back(&mut self, input: Input<I>, keeps_turn: bool) {
        if keeps_turn || self.keys.is_none() {
            self.ready.push_front(input)
        } else {
            self.ready.push_back(input)
        }
    }

    pub(super) fn skip(&mut self, input: Input<I>) {
        self.skipped.push(input);
    }

    /// Those that were skipped get another turn.
    #[inline]
    pub(super) fn begin_draw(&mut self) {
        self.skipped.drain(..).rev().for_each(|input| self.ready.push_front(input));
    }

    #[inline]
    pub(super) fn done(&mut self, key: Option<u32>) {
        if let Some((keys, key)) = self.keys.as_mut().zip(key) {
            self.ready.extend(keys.release(key));
        }
    }

    /// Takes out all of them, those of each key in order.
    pub(super) fn drain(&mut self) -> Vec<Input<I>> {
        self.begin_draw();
        let mut all = Vec::from_iter(self.ready.drain(..));
        if let Some(keys) = &mut self.keys {
            let firsts = all.len();
            all.extend(keys.drain());
            all[..firsts]
                .iter()
                .filter_map(|input| input.job.tag.key())
                .for_each(|key| drop(keys.release(key)));
        }
        all
    }
}

use std::{mem, vec};

/// The events that a subscriber has fetched from its producer. The first are its current group.
///
/// It fetches whole buffers, however small its groups, so that events are not copied on the way.
#[derive(Debug)]
pub(crate) struct Fetched<T> {
    pub(crate) events: vec::IntoIter<T>,
    /// How many are behind the current group.
    pub(crate) later: usize,
}

impl<T> Fetched<T> {
    pub(crate) fn new() -> Self {
        Self { events: Default::default(), later: 0 }
    }

    /// How many events are left of the current group.
    #[inline]
    pub(crate) fn group_len(&self) -> usize {
        self.events.len().saturating_sub(self.later)
    }

    /// Makes the next `max` events the group, or as many as there are with those `delivered`.
    #[inline(always)]
    pub(super) fn next_group(&mut self, delivered: &mut Vec<T>, max: usize) -> usize {
        if self.events.len() < max && !delivered.is_empty() {
            #[expect(clippy::map_identity, reason = "a mapped iterator is collected in place")]
            let mut all = Vec::from_iter(mem::take(&mut self.events).map(|event| event));
            move_all(delivered, &mut all);
            self.events = all.into_iter();
        }
        let count = self.events.len().min(max);
        self.later = self.events.len() - count;
        count
    }
}

/// Appends, by swapping the buffers where that does it.
#[inline(always)]
pub(crate) fn move_all<T>(from: &mut Vec<T>, to: &mut Vec<T>) {
    if to.is_empty() { mem::swap(from, to) } else { to.append(from) }
}

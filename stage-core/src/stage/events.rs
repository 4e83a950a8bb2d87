use crate::Subscription;
use std::{collections::VecDeque, fmt, iter::FusedIterator, vec::Drain};

/// A group of events from one subscription, in order. Never empty when a callback gets it.
///
/// Events that a successful callback does not take are dropped. If it fails, they are kept: for
/// the stage's next try, or for the producer's other subscribers.
pub struct Events<'a, T> {
    events: Drain<'a, T>,
    untaken: &'a mut VecDeque<T>,
    from: &'a Subscription,
}

impl<'a, T> Events<'a, T> {
    pub(super) fn new(
        events: &'a mut Vec<T>,
        untaken: &'a mut VecDeque<T>,
        from: &'a Subscription,
    ) -> Self {
        Self { events: events.drain(..), untaken, from }
    }

    /// The subscription that these events came from.
    pub fn subscription(&self) -> &'a Subscription {
        self.from
    }
}

impl<T> Iterator for Events<'_, T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        self.events.next()
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.events.size_hint()
    }
}

impl<T> ExactSizeIterator for Events<'_, T> {}
impl<T> FusedIterator for Events<'_, T> {}

impl<T> Drop for Events<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.events.len() > 0 {
            self.untaken.extend(&mut self.events);
        }
    }
}

impl<T> fmt::Debug for Events<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").field("len", &self.len()).field("from", self.from).finish()
    }
}

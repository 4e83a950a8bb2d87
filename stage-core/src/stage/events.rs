use crate::{Subscription, outlet::Inbox};
use std::{fmt, iter::FusedIterator, mem, vec};

/// A group of events from one subscription, in order. Never empty when a callback gets it.
///
/// Events that a successful callback does not take are dropped. If it fails, they are kept: for
/// the stage's next try, or for the producer's other subscribers.
pub struct Events<'a, T> {
    /// The group and what follows it. Only a loop over an owned iterator can be vectorized, so
    /// this is moved here, and back `home` at the end.
    events: vec::IntoIter<T>,
    left: usize,
    home: &'a mut vec::IntoIter<T>,
    from: &'a Subscription,
}

impl<'a, T> Events<'a, T> {
    #[inline]
    pub(super) fn new(inbox: &'a mut Inbox<T>) -> Self {
        let (left, home) = (inbox.fetched.group_len(), &mut inbox.fetched.events);
        Self { events: mem::take(home), left, home, from: &inbox.subscription }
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
        let left = self.left.checked_sub(1)?;
        self.events.next().inspect(|_| self.left = left)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<T> ExactSizeIterator for Events<'_, T> {}
impl<T> FusedIterator for Events<'_, T> {}

impl<T> Drop for Events<'_, T> {
    #[inline]
    fn drop(&mut self) {
        mem::swap(self.home, &mut self.events);
    }
}

impl<T> fmt::Debug for Events<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").field("len", &self.len()).field("from", self.from).finish()
    }
}

use super::Shared;
use stage_core::contain::discard_each;
use std::sync::Arc;

/// A hold on a queue. A channel closes when its last is dropped.
///
/// One that outlives all other holds discards the items, as it may be in a stage's task. The store
/// cannot do that itself: a destructor there would make borrowed items have to outlive their queue.
pub(crate) struct Ends<T> {
    pub(crate) shared: Arc<Shared<T>>,
    pub(crate) closes: bool,
}

impl<T> Drop for Ends<T> {
    fn drop(&mut self) {
        if self.closes {
            self.shared.close();
        }
        if Arc::strong_count(&self.shared) == 1 {
            discard_each(self.shared.update(|store| store.take_all()));
        }
    }
}

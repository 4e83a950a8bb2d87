use super::Shared;
use std::sync::Arc;

/// A hold on a queue. A channel closes when its last is dropped.
pub(crate) struct Ends<T> {
    pub(crate) shared: Arc<Shared<T>>,
    pub(crate) closes: bool,
}

impl<T> Drop for Ends<T> {
    fn drop(&mut self) {
        if self.closes {
            self.shared.close();
        }
    }
}

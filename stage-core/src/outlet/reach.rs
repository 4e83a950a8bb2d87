use super::Hub;
use std::sync::{Arc, atomic::Ordering};

/// Shared by all handles to a stage. Without any, nobody can connect to it again, or resume it.
pub(crate) struct Reach(Arc<dyn Abandon>);

/// A hub with its event type erased, so that an `Outlet` needs no bound on that.
trait Abandon: Send + Sync {
    fn abandon(&self);
}

impl<T: Send + 'static> Abandon for Hub<T> {
    fn abandon(&self) {
        self.control.unreachable.store(true, Ordering::SeqCst);
        self.set_paused(false);
    }
}

impl Reach {
    pub(crate) fn new<T: Send + 'static>(hub: Arc<Hub<T>>) -> Self {
        Self(hub)
    }
}

impl Drop for Reach {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

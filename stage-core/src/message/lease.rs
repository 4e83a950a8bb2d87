use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

/// A source's claim on some unsettled messages, which it may lose.
///
/// Attach one lease to all the messages that are lost together: those of a channel, those of a
/// partition, or a single one. Once it is lost a pipeline does not start them, and settling them
/// sends nothing. Clones are the same lease.
#[derive(Clone, Debug, Default)]
pub struct Lease(Arc<AtomicBool>);

impl Lease {
    /// A lease that is held.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that the source has taken these messages back.
    pub fn mark_lost(&self) {
        self.0.store(true, Ordering::Release);
    }

    /// Whether [`mark_lost`](Self::mark_lost) was called.
    pub fn is_lost(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

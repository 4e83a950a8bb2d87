use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

/// A source's claim on some unsettled messages, which it may lose.
///
/// Attach one lease to all the messages that are lost together: those of a channel, those of a
/// partition, or a single one. Once it is lost a pipeline does not start them, and settling them
/// sends nothing. Clones are the same lease.
#[derive(Clone, Default)]
pub struct Lease(Arc<State>);

/// Every worker reads the flag, while every message changes the `Arc`'s count. The gap keeps those
/// on different cache lines.
#[derive(Default)]
#[repr(C)]
struct State {
    _gap: [u64; 7],
    lost: AtomicBool,
}

impl Lease {
    /// A lease that is held.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that the source has taken these messages back.
    pub fn mark_lost(&self) {
        self.0.lost.store(true, Ordering::Release);
    }

    /// Whether [`mark_lost`](Self::mark_lost) was called.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.0.lost.load(Ordering::Acquire)
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lease").field(&self.is_lost()).finish()
    }
}

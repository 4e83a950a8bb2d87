use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering},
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
    standing: AtomicU8,
}

const HELD: u8 = 0;
const LAPSED: u8 = 1;
const LOST: u8 = 2;

impl Lease {
    /// A lease that is held.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that the source has taken these messages back.
    pub fn mark_lost(&self) {
        self.0.standing.store(LOST, Ordering::Release);
    }

    /// Says that others may have these messages by now, but that the source can still be told of
    /// them. They count as lost, except that settling them reaches the acknowledger.
    pub fn mark_lapsed(&self) {
        self.0.standing.fetch_max(LAPSED, Ordering::AcqRel);
    }

    /// Says that a lease which had lapsed is held again. One that was marked as lost stays so.
    pub fn mark_renewed(&self) {
        let _ = self.0.standing.compare_exchange(LAPSED, HELD, Ordering::AcqRel, Ordering::Acquire);
    }

    /// Whether it is marked as lost, or has lapsed.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.0.standing.load(Ordering::Acquire) != HELD
    }

    /// Whether the source can be told nothing more.
    #[inline]
    pub(super) fn is_void(&self) -> bool {
        self.0.standing.load(Ordering::Acquire) == LOST
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lease").field(&self.is_lost()).finish()
    }
}

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// Goes up before and after each time that a pipeline returns ordered messages to a source.
static CLOCK: AtomicU32 = AtomicU32::new(0);

/// A mark has this many values, and then wraps round.
pub(super) const MARKS: u32 = 1 << 20;

/// When a message left its source, as far as that matters to the order of its key.
///
/// Once a message has gone back, a pipeline also returns the later ones of its key that had left
/// the source before that. [`Acker::message`](crate::Acker::message) marks a message as having left
/// just then. A source that takes its items earlier calls [`now`](Self::now) at that point, and
/// passes the mark to [`Message::with_fetch_mark`](crate::Message::with_fetch_mark).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FetchMark(pub(super) u32);

impl FetchMark {
    /// The mark of what leaves a source now.
    #[inline]
    pub fn now() -> Self {
        Self(CLOCK.load(SeqCst) % MARKS)
    }

    /// For a host: a mark that all so far are before.
    #[doc(hidden)]
    pub fn advance() -> Self {
        Self(CLOCK.fetch_add(1, SeqCst).wrapping_add(1) % MARKS)
    }

    /// For a host: whether this is the earlier of two marks.
    #[doc(hidden)]
    pub fn is_before(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0) % MARKS >= MARKS / 2
    }
}

/// How far a message is on its way to being settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Open,
    /// It was settled early, by a call that may still be running.
    Sent,
    Settled,
    /// It was settled early and returned to its source.
    WentBack,
    AckFailed,
}

/// A yes or no about a message.
#[derive(Clone, Copy, Debug)]
pub(super) enum Flag {
    /// Its source has said when it took the message.
    ExactFetchMark = 1 << 3,
    /// It is a part of another message, which has the source.
    Part = 1 << 4,
    /// It reports to a whole that someone else keeps, or is a part of such a message.
    Linked = 1 << 5,
    /// It must be alone in its batch.
    Alone = 1 << 6,
    /// A part of it was dropped unsettled, so it is requeued rather than released.
    Dropped = 1 << 7,
    /// Its source has delivered it before.
    Redelivered = 1 << 8,
    /// Its batch should close as soon as it is in.
    Flush = 1 << 9,
    /// It is complete once it is processed.
    Unbatched = 1 << 10,
    /// It was failed or released early, so it cannot succeed any more.
    GivenUp = 1 << 11,
    /// Its source has said how often it has delivered it.
    Counted = 1 << 12,
}

const STATE: u64 = 0x07;
const POSITION: u64 = 1 << 13;
const LEDGER: u64 = 1 << 33;

/// A message's state, flags, position and the number of its ledger, in one word.
///
/// As separate fields they would hold the tag of an `Option` around the message. Each move would
/// then be split at odd offsets, which the processor cannot forward to the next move.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Marks(u64);

impl Marks {
    #[inline]
    pub(super) fn new(ledger: u32, position: u32) -> Self {
        Self(u64::from(ledger) * LEDGER + u64::from(position) * POSITION)
    }

    #[inline]
    pub(super) fn state(self) -> State {
        match self.0 & STATE {
            0 => State::Open,
            1 => State::Sent,
            2 => State::Settled,
            3 => State::WentBack,
            _ => State::AckFailed,
        }
    }

    #[inline]
    pub(super) fn set_state(&mut self, state: State) {
        self.0 = self.0 & !STATE | state as u64;
    }

    /// Whether the flag is set.
    #[inline]
    pub(super) fn has(self, flag: Flag) -> bool {
        self.0 & flag as u64 != 0
    }

    /// Sets or clears the flag.
    #[inline]
    pub(super) fn set(&mut self, flag: Flag, on: bool) {
        self.0 = if on { self.0 | flag as u64 } else { self.0 & !(flag as u64) };
    }

    /// The marks of a part of this message: what it says of its delivery and of batches.
    #[inline]
    pub(super) fn of_part(self) -> Self {
        const INHERITED: u64 = Flag::Redelivered as u64
            | Flag::Counted as u64
            | Flag::Linked as u64
            | Flag::Alone as u64
            | Flag::Flush as u64
            | Flag::Unbatched as u64;
        // A message that is settled has no source any more.
        let numbers = if self.state() == State::Open { !(POSITION - 1) } else { 0 };
        Self(self.0 & (INHERITED | numbers) | Flag::Part as u64)
    }

    /// Its position in a group that user code may reorder, and before that its fetch mark. Up to 2²⁰.
    #[inline]
    pub(super) fn position(self) -> usize {
        (self.0 % LEDGER / POSITION) as usize
    }

    /// Sets that position.
    #[inline]
    pub(super) fn set_position(&mut self, position: usize) {
        self.0 = self.0 - self.position() as u64 * POSITION + position as u64 * POSITION % LEDGER;
    }

    /// The number of its ledger, or of its whole's. 0 if it has no source, or is settled.
    #[inline]
    pub(super) fn ledger(self) -> u32 {
        if self.state() == State::Open { (self.0 / LEDGER) as u32 } else { 0 }
    }
}

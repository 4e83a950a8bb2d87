use super::Value;
use std::collections::BTreeSet;

/// The consumer argument that says where to begin, and the header that has a message's offset.
pub(super) const OFFSET: &str = "x-stream-offset";

/// How far the broker's clock may be behind ours.
const CLOCK_MARGIN_SECONDS: u64 = 60;

/// How far a stream has been read. The broker keeps no such thing for an AMQP consumer.
#[derive(Debug, Default)]
pub(super) struct Position {
    /// Every offset below this has been delivered, or comes before the start.
    next: u64,
    has_begun: bool,
    /// Unsettled, on the present channel and on earlier ones.
    held: BTreeSet<u64>,
    lost: BTreeSet<u64>,
    /// When the first consumer began at the stream's end, in seconds since 1970.
    began_at: Option<u64>,
    /// The offset that the present consumer began at.
    asked: u64,
}

impl Position {
    /// Whether no consumer has been at the stream's end or had a delivery.
    pub(super) fn is_unknown(&self) -> bool {
        !self.has_begun && self.began_at.is_none()
    }

    /// The first consumer has begun at the end, when the stream had at least `length` messages.
    pub(super) fn begin_at_end(&mut self, length: u64, now: u64) {
        (self.next, self.began_at) = (length, Some(now));
    }

    /// Where a new consumer begins. `None` leaves that to the options.
    pub(super) fn resume(&mut self) -> Option<Value> {
        if !self.has_begun {
            return self
                .began_at
                .map(|at| Value::Timestamp(at.saturating_sub(CLOCK_MARGIN_SECONDS)));
        }
        self.asked = self.lost.first().copied().unwrap_or(self.next);
        Some(Value::Int(self.asked as i64))
    }

    /// A message has arrived. Says whether it is a redelivery, or gives `None` if it is to be
    /// skipped: it is settled, or is held already.
    pub(super) fn admit(&mut self, offset: u64) -> Option<bool> {
        if offset < self.asked {
            tracing::warn!(offset, expected = self.asked, "the stream has begun anew");
            *self = Self::default();
        }
        if self.lost.first().is_some_and(|&first| first < offset) {
            let kept = self.lost.split_off(&offset);
            let count = std::mem::replace(&mut self.lost, kept).len();
            tracing::warn!(count, "the stream has dropped messages that were not settled");
        }
        let is_again = self.lost.remove(&offset);
        if !is_again && offset < self.next {
            return None;
        }
        (self.next, self.has_begun) = (self.next.max(offset + 1), true);
        self.held.insert(offset);
        Some(is_again)
    }

    pub(super) fn settle(&mut self, offset: u64) {
        self.held.remove(&offset);
    }

    pub(super) fn lose_channel(&mut self) {
        self.lost.append(&mut self.held);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is a broker that reads on from where it is told, and the state of each offset.
    #[test]
    fn exactly_the_unsettled_offsets_come_again() {
        #[derive(Clone, Copy, PartialEq)]
        enum State {
            Due { again: bool },
            Held,
            Settled,
        }
        for seed in 0..500 {
            let (mut random, mut position) = (fastrand::Rng::with_seed(seed), Position::default());
            let (mut states, mut cursor) = ([State::Due { again: false }; 200], 0);
            for _ in 0..200 {
                match random.u8(..10) {
                    0..6 => {
                        let due = match states[cursor] {
                            State::Due { again } => Some(again),
                            _ => None,
                        };
                        assert_eq!(position.admit(cursor as u64), due, "seed {seed}");
                        due.into_iter().for_each(|_| states[cursor] = State::Held);
                        cursor += 1;
                    }
                    6..9 => {
                        let offset = random.usize(..=cursor);
                        if states[offset] == State::Held {
                            states[offset] = State::Settled;
                            position.settle(offset as u64);
                        }
                    }
                    _ => {
                        if random.bool() {
                            position.lose_channel();
                            let held = states.iter_mut().filter(|it| **it == State::Held);
                            held.for_each(|it| *it = State::Due { again: true });
                        }
                        cursor = position.resume().map_or(0, |it| it.as_i64().unwrap() as usize);
                        let first = states.iter().position(|it| matches!(it, State::Due { .. }));
                        assert_eq!(Some(cursor), first, "seed {seed}");
                    }
                }
            }
        }
    }
}

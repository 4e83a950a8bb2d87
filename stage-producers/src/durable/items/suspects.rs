//! The suspects of a crash are the items that were out at the time. Each is delivered alone, so
//! that a second crash counts against its cause and no other item.
//!
//! They keep the state `out` in the file, so they stay suspects however often the process dies.
//! Items are delivered in the order of their ids. So the suspects that are left are exactly the
//! `out` rows from one id on, and no list of them is needed.

use std::time::Duration;
use tokio::time::Instant;

/// As good as for ever, and no `Instant` overflows with it.
const LONGEST_TIMEOUT: Duration = Duration::from_hours(24 * 365);

#[derive(Clone, Copy)]
pub(super) struct Suspects {
    /// The first that is still to be delivered.
    next: Option<u64>,
    phase: Phase,
    /// How long a suspect is waited for, at its second delivery.
    timeout: Duration,
}

#[derive(Clone, Copy)]
enum Phase {
    Idle,
    /// The next suspect waits for the items that are out.
    Waiting {
        until: Instant,
    },
    /// All items wait for this suspect.
    Alone {
        id: u64,
        until: Instant,
    },
    /// A wait ran out. The consumer may be one that settles nothing until it has several items.
    Together,
}

/// How the next suspect may be delivered.
pub(super) enum Turn {
    Alone,
    Together,
    NotFor(Duration),
}

impl Suspects {
    pub(super) fn starting_at(next: Option<u64>) -> Self {
        Self { next, phase: Phase::Idle, timeout: Duration::from_mins(1) }
    }

    pub(super) fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout.min(LONGEST_TIMEOUT);
    }

    /// Longer for an item that keeps coming back, in case it takes that long to cause its crash.
    fn patience(&self, deliveries: u32) -> Duration {
        self.timeout
            * match deliveries {
                ..=1 => 1,
                2 => 10,
                _ => 60,
            }
    }

    pub(super) fn next(&self) -> Option<u64> {
        self.next
    }

    /// Whether none is left, either out or still to be delivered.
    pub(super) fn are_cleared(&self) -> bool {
        self.next.is_none() && !matches!(self.phase, Phase::Alone { .. })
    }

    /// For how much longer nothing may be delivered, if a suspect is out alone.
    pub(super) fn hold(&mut self, now: Instant) -> Option<Duration> {
        let Phase::Alone { until, .. } = self.phase else { return None };
        self.wait(until, now)
    }

    /// Asks for the next suspect, which has had `deliveries`, while `out` other items are out.
    pub(super) fn turn(&mut self, deliveries: u32, out: usize, now: Instant) -> Turn {
        let until = match (self.phase, self.next) {
            (Phase::Together, _) => return Turn::Together,
            (_, Some(id)) if out == 0 => {
                self.phase = Phase::Alone { id, until: now + self.patience(deliveries) };
                return Turn::Alone;
            }
            (Phase::Waiting { until }, _) => until,
            _ => now + self.patience(deliveries),
        };
        self.phase = Phase::Waiting { until };
        self.wait(until, now).map_or(Turn::Together, Turn::NotFor)
    }

    fn wait(&mut self, until: Instant, now: Instant) -> Option<Duration> {
        if now >= until {
            self.phase = Phase::Together;
        }
        (now < until).then(|| until - now)
    }

    /// Those before `next` have been delivered.
    pub(super) fn advance_to(&mut self, next: Option<u64>) {
        self.next = next;
    }

    /// Says whether the item stays a suspect, as one does that was never started.
    pub(super) fn settle(&mut self, settled: u64, started: bool) -> bool {
        if !matches!(self.phase, Phase::Alone { id, .. } if id == settled) {
            return false;
        }
        self.phase = Phase::Idle;
        if !started {
            self.next = Some(settled);
        }
        !started
    }
}

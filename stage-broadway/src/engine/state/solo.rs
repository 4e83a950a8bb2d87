//! Solos.
//!
//! When handlers take nanoseconds, several workers only fight over the queue, and one is faster.
//! So a worker whose handlers have proved that quick takes the queue for itself, and does the
//! chores too. It calls the others back as soon as a handler waits or the work runs out. A handler
//! that turns slow without waiting cannot do that, so the `lookout` does.

use super::State;
use std::time::{Duration, Instant};

/// After a solo that did not pay, none begins for a while. One such solo may only have lost its
/// processor for a moment, so the break starts short, and doubles with each in a row.
const FIRST_BREAK: Duration = Duration::from_millis(1);
const LONGEST_BREAK: Duration = Duration::from_millis(64);

impl<T, U> State<T, U> {
    /// True if the solo has begun.
    #[cold]
    pub(crate) fn begin_solo(&mut self, worker: usize) -> bool {
        let barred = self.crew.no_solo_before.is_some_and(|end| Instant::now() < end);
        let begins = !barred && self.burst.is_none();
        if begins {
            self.crew.soloist = Some(worker);
            self.bells.lookout.ring(&mut self.wakers);
        }
        begins
    }

    pub(crate) fn end_solo(&mut self, worker: usize) {
        if self.crew.soloist.take_if(|soloist| *soloist == worker).is_some() {
            self.crew.solo_pays = false;
            self.ring_intake();
            self.bells.lookout.ring(&mut self.wakers);
            self.call_workers();
        }
    }

    /// The lookout has seen whether a solo kept up its pace.
    pub(crate) fn judge_solo(&mut self, worker: usize, kept_up: bool) {
        let crew = &mut self.crew;
        if kept_up {
            crew.solo_pays = crew.soloist == Some(worker);
            crew.last_break = Duration::ZERO;
        } else {
            crew.last_break = (crew.last_break * 2).clamp(FIRST_BREAK, LONGEST_BREAK);
            crew.no_solo_before = Some(Instant::now() + crew.last_break);
            self.end_solo(worker);
        }
    }
}

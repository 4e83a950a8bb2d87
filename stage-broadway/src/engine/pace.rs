use std::time::{Duration, Instant};

/// Code built without optimisation is about this much slower.
pub(super) const SLOWDOWN: u32 = if cfg!(debug_assertions) { 30 } else { 1 };

/// A worker lets other tasks run, and wakes those that have its results to take, this often.
const SLICE: Duration = Duration::from_micros(250);

/// A handler this quick costs less than moving its message between cores does.
const QUICK: Duration = Duration::from_nanos(250 * SLOWDOWN as u64);

/// The clock is read around one handler in so many: about once in this time.
const BETWEEN_SAMPLES: Duration = Duration::from_micros(8 * SLOWDOWN as u64);
const LONGEST_STRIDE: u32 = 128;

/// Quick samples in a row that qualify a worker for a solo.
const STREAK: u32 = 8;

/// Chores draw on the worker's cooperative budget, which lasts for about this many rounds.
const ROUNDS_PER_SLICE: u32 = 100;

/// A worker's sense of time, from reading the clock as seldom as its handlers' speed allows.
pub(super) struct Pace {
    until_sample: u32,
    stride: u32,
    streak: u32,
    rounds: u32,
    slice_began: Option<Instant>,
    /// The slice is over.
    pub(super) tired: bool,
}

impl Pace {
    pub(super) fn new() -> Self {
        Self { until_sample: 0, stride: 1, streak: 0, rounds: 0, slice_began: None, tired: false }
    }

    /// Called before each handler. Gives the time if this one is to be measured.
    #[inline]
    pub(super) fn begin(&mut self) -> Option<Instant> {
        if self.until_sample > 0 {
            self.until_sample -= 1;
            return None;
        }
        Some(Instant::now())
    }

    /// A measured handler has returned without ever waiting.
    pub(super) fn sampled(&mut self, began: Instant) {
        let now = Instant::now();
        let took = now - began;
        let fits = BETWEEN_SAMPLES.as_nanos() as u64 / (took.as_nanos() as u64).max(1);
        self.stride = (self.stride * 2).min(fits.clamp(1, LONGEST_STRIDE.into()) as u32);
        self.until_sample = self.stride - 1;
        self.streak = if took < QUICK { self.streak.saturating_add(1) } else { 0 };
        self.tired = now - *self.slice_began.get_or_insert(began) >= SLICE;
    }

    /// Called between the handlers of a sprint, which are not measured. False once the slice is
    /// over.
    #[inline(always)]
    pub(super) fn keeps_up(&mut self) -> bool {
        match self.until_sample.checked_sub(1) {
            Some(left) => self.until_sample = left,
            None => return self.check_slice(),
        }
        true
    }

    #[cold]
    fn check_slice(&mut self) -> bool {
        self.tired = self.slice_began.is_none_or(|began| began.elapsed() >= SLICE);
        self.until_sample = if self.tired { 0 } else { self.stride - 1 };
        !self.tired
    }

    /// A sprint needs a slice that has begun, which takes a measured handler.
    #[inline]
    pub(super) fn may_sprint(&mut self) -> bool {
        if self.slice_began.is_none() {
            self.until_sample = 0;
        }
        self.slice_began.is_some()
    }

    /// The task has let others run, so a new slice begins.
    #[inline]
    pub(super) fn rested(&mut self) {
        (self.slice_began, self.rounds, self.tired) = (None, 0, false);
    }

    /// A handler has waited.
    pub(super) fn waited(&mut self) {
        self.streak = 0;
        self.rested();
    }

    pub(super) fn did_chores(&mut self) {
        self.rounds += 1;
        self.tired |= self.rounds >= ROUNDS_PER_SLICE || !tokio::task::coop::has_budget_remaining();
    }

    /// True once after each streak of quick handlers.
    #[inline]
    pub(super) fn earned_solo(&mut self) -> bool {
        let earned = self.streak >= STREAK;
        if earned {
            self.streak = 0;
        }
        earned
    }
}

//! How long a run may be, and how its handlers are timed.

use crate::engine::{link::WORTH_SHARING, meters::Histogram};
use std::{
    mem,
    time::{Duration, Instant},
};

/// A run ends once it has taken this long.
pub(super) const RUN_TIME: Duration = Duration::from_micros(100);

/// A run that began this long ago is stuck.
pub(super) const OVERDUE: Duration = RUN_TIME.saturating_mul(4);

/// How long the watchdog waits between looks. Timers tick no faster.
pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(1);

/// A worker lets other tasks run at least this often, if its handlers allow.
const SLICE: Duration = Duration::from_micros(500);

/// For so many runs after the other nodes have been slow, a worker does not lend them its thread.
const HOLDOFF: u32 = 64;

/// The most messages in a run.
const LONGEST_RUN: usize = 512;

/// The clock is read about this often in a run of full length.
const READINGS: usize = 2;

/// The length of the next run, after one in whose time so many messages would fit. It shrinks at
/// once, and grows in steps.
///
/// It leaves the other threads their `share` of the step's messages, if that is worth their while.
#[inline]
pub(super) fn next_length(length: usize, fits: usize, share: usize) -> usize {
    const SHARES: usize = (RUN_TIME.as_nanos() / WORTH_SHARING.as_nanos()) as usize;
    share.clamp(fits / SHARES, fits).clamp(1, LONGEST_RUN.min(length * 4))
}

/// How long the handlers of `count` messages take, if so many would fit the time of a run.
#[inline]
pub(super) fn time_for(count: usize, fits: usize) -> Duration {
    Duration::from_nanos(RUN_TIME.as_nanos() as u64 * count.min(fits) as u64 / fits.max(1) as u64)
}

/// How many handlers may pass between two readings of the clock, which costs more than the
/// quickest of them do.
#[inline]
pub(super) fn stride(run_length: usize) -> u32 {
    (run_length / READINGS).max(1) as u32
}

/// The timing of one run.
pub(super) struct Timing {
    began: Instant,
    /// The latest reading that was in time, and how many handlers had returned by then.
    latest: Duration,
    quick: u32,
    /// Handlers that have returned since.
    unread: u32,
    stride: u32,
    /// The time of a handler that took longer than a run.
    slow: Option<Duration>,
}

impl Timing {
    #[inline]
    pub(super) fn new(began: Instant, stride: u32) -> Self {
        Self { began, latest: Duration::ZERO, quick: 0, unread: 0, stride, slow: None }
    }

    /// A handler has returned. False if the run's time is up.
    #[inline(always)]
    pub(super) fn count_handler(&mut self) -> bool {
        self.unread += 1;
        self.unread < self.stride || self.read()
    }

    fn read(&mut self) -> bool {
        let (elapsed, count) = (self.began.elapsed(), mem::take(&mut self.unread));
        if elapsed >= self.latest + RUN_TIME {
            self.slow = Some(elapsed - self.latest);
            return false;
        }
        (self.latest, self.quick) = (elapsed, self.quick + count);
        elapsed < RUN_TIME
    }

    /// Ends the run, with one sample for its quick handlers and one for a slow one. Gives how many
    /// messages would have fit its time.
    #[inline]
    pub(super) fn finish(&mut self, samples: &Histogram) -> usize {
        if self.unread > 0 {
            self.read();
        }
        let mean = self.latest.checked_div(self.quick);
        mean.into_iter().chain(self.slow).for_each(|sample| samples.record(sample));
        let time = self.slow.or(mean).unwrap_or(RUN_TIME);
        (RUN_TIME.as_nanos() as u64 / (time.as_nanos() as u64).max(1)) as usize
    }

    /// Ends the run at a handler that waits. Gives how many came before it, and its time so far.
    pub(super) fn finish_at_wait(&mut self, samples: &Histogram) -> (usize, Duration) {
        let before = (self.quick + self.unread) as usize;
        self.finish(samples);
        (before, self.began.elapsed().saturating_sub(self.total()))
    }

    /// How long the run has kept its thread, once it is finished.
    #[inline]
    pub(super) fn total(&self) -> Duration {
        self.latest + self.slow.unwrap_or_default()
    }
}

/// The time for which a worker keeps its thread, going from run to run by way of the other nodes.
#[derive(Default)]
pub(super) struct Slice {
    began: Option<Instant>,
    /// When the worker last left for the other nodes.
    left_at: Option<Instant>,
    /// Those were slow, so they run beside the worker for this many runs.
    holdoff: u32,
}

impl Slice {
    /// Reads the clock, before a run.
    #[inline]
    pub(super) fn now(&mut self) -> Instant {
        let now = Instant::now();
        if self.left_at.take().is_some_and(|at| now - at >= OVERDUE) {
            self.holdoff = HOLDOFF;
        }
        self.began.get_or_insert(now);
        now
    }

    /// Whether the worker should lend its thread, after a run that has ended `now`.
    #[inline]
    pub(super) fn may_lend_thread(&mut self, now: Instant) -> bool {
        self.holdoff = self.holdoff.saturating_sub(1);
        self.left_at = (self.holdoff == 0).then_some(now);
        self.holdoff == 0
    }

    #[inline]
    pub(super) fn has_time_left(&self) -> bool {
        self.left_at.zip(self.began).is_some_and(|(now, began)| now - began < SLICE)
            && tokio::task::coop::has_budget_remaining()
    }

    /// The worker is about to let other tasks run.
    #[inline]
    pub(super) fn end(&mut self) {
        self.began = None;
    }
}

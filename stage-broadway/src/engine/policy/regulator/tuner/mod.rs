//! A concurrency limit that follows a service's capacity.
//!
//! The limit grows until latency rises above the baseline, which is the latency without a queue.
//! A queue and a slower service look alike, so a probe tells them apart: it halves the limit for
//! as long as that lowers latency, and what remains is the new baseline. Failures act separately:
//! each one beyond a budget lowers the limit by one.
//!
//! Latency means that of the *misses*. A *hit* is a call many times quicker than the slower calls
//! around it, as when a cache answers. A queue delays every call that passes through it, so the
//! misses show it in full, and their latency does not depend on the hit rate. If all calls are
//! quick, none is a hit.
//!
//! - The slowest few calls in a hundred make no hits of the others. They count, and weigh little.
//!   So a cache that misses as rarely as that passes for a quick service with a slow tail.
//! - A sudden fall in latency may be a streak of hits, so it is believed only once it has lasted.
//! - An instant call may stand for a whole run of handlers, so their number means nothing. They
//!   count only when no call has waited for a while.
//! - Quick calls that share the queue stop being hits as it grows, so they cannot hide it. A probe
//!   that sees them leave it counts every call for a long while, to keep windows comparable.

mod window;

use std::time::Duration;

use window::{STANDARD_ERRORS, STREAK, Samples, Window};

/// Latency this many times the baseline shows a short queue, so the service is fully used.
const FULL: f64 = 1.2;
/// Latency this many times the baseline starts a probe.
const OVERLOADED: f64 = 1.6;
/// Halving the limit divides latency by 2 in a queue and by 1 without; this is the dividing line.
const QUEUE_GAIN: f64 = 1.4;
/// A probe is due after this many saturated windows, in case the baseline includes a queue.
const PROBE_INTERVAL: u32 = 100;
/// After a probe has found quick calls in the queue, no call is a hit for this many windows.
const SHARED_QUEUE_WINDOWS: u32 = 10 * PROBE_INTERVAL;
/// Growth starts at this share of the limit and doubles with each window, up to the whole limit.
const FIRST_STEP: f64 = 0.125;
/// The failure budget holds this many failures, so that a chance cluster is not taken for overload.
const FAILURE_BURST: f64 = 5.0;
/// Each success adds this much to the budget, which covers failures that load does not cause.
const FAILURE_REFILL: f64 = 0.1;
/// Each failure beyond the budget delays growth by this many successes, to keep refusals rare.
const COOLDOWN: usize = 64;
/// That delay is at most this many round trips, so that new capacity is soon found.
const MAX_COOLDOWN: usize = 10;
/// A falling limit leaves room for one more call beside up to this many that hang.
const HUNG_CALLS: usize = 8;
/// A call that is quicker than this has waited for no service.
const INSTANT: Duration = Duration::from_micros(50);

/// Chooses how many calls may run at once, from how the earlier ones ended.
#[derive(Debug)]
pub(crate) struct Tuner {
    min: usize,
    max: usize,
    limit: usize,
    /// Where the limit is going.
    target: usize,
    /// Down to here, the limit may fall without a sign that another call will end.
    safe_limit: usize,
    /// When a call last ended and left its place to another.
    replaced_at: Duration,
    phase: TunerPhase,
    window: Window,
    /// For this many more windows, every call is a miss.
    windows_without_hits: u32,
    /// Instant calls are ignored until then, because another call has waited.
    instants_count_from: Duration,
    /// The logarithm of the latency without a queue, erring on the high side.
    baseline: f64,
    /// The failures still allowed before the limit falls.
    budget: f64,
    /// The successes to wait for before growing.
    cooldown: usize,
}

#[derive(Clone, Copy, Debug)]
enum TunerPhase {
    /// Growing by `step` or holding, `windows` after a probe. Overload returns to `previous`.
    Tracking { step: f64, windows: u32, previous: usize },
    /// Measuring at half of the `previous` limit, whose window had the mean `latency`, or `overall`
    /// with its hits.
    Probing { previous: usize, latency: f64, overall: f64 },
}

impl Tuner {
    /// Starts at `min`. The caller has checked that `1 <= min <= max`.
    pub(crate) fn new(min: usize, max: usize) -> Self {
        Self {
            min,
            max,
            limit: min,
            target: min,
            safe_limit: min,
            replaced_at: Duration::ZERO,
            phase: TunerPhase::Tracking { step: 1.0, windows: 0, previous: min },
            window: Window::default(),
            windows_without_hits: 0,
            instants_count_from: Duration::ZERO,
            baseline: f64::INFINITY,
            budget: FAILURE_BURST,
            cooldown: 0,
        }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// A call has ended. `now` is the time since any fixed origin. `saturated` says that work was
    /// waiting for the limit, or that all of it was in use.
    pub(crate) fn record(
        &mut self,
        now: Duration,
        latency: Duration,
        failed: bool,
        saturated: bool,
    ) {
        if failed {
            self.record_failure();
        } else {
            self.record_success(now, latency, saturated);
        }
        // If only hung calls were left under the limit, none would start and none would end.
        let another_runs = now.saturating_sub(latency) < self.replaced_at;
        if self.target < self.limit && (another_runs || self.limit > self.safe_limit) {
            // Running calls are never interrupted, so falling faster would gain nothing.
            self.limit -= 1;
            self.replaced_at = Duration::ZERO;
            return;
        }
        self.replaced_at = now;
        if self.target > self.limit && saturated && !failed {
            self.safe_limit = self.limit.min(HUNG_CALLS + 1);
            self.limit = self.target;
        }
    }

    /// Gives up one place for each refusal, which leaves as many as the service accepts.
    fn record_failure(&mut self) {
        if self.budget >= 1.0 {
            self.budget -= 1.0;
            return;
        }
        self.target = self.target.min(self.limit - 1).max(self.min);
        self.cooldown =
            self.cooldown.saturating_add(COOLDOWN).min(self.limit.saturating_mul(MAX_COOLDOWN));
        // A wait sized for a high limit would take many round trips under a low one.
        self.window.skip_at_most(self.limit);
        if let TunerPhase::Tracking { step, .. } = &mut self.phase {
            *step = FIRST_STEP;
        }
    }

    fn record_success(&mut self, now: Duration, latency: Duration, saturated: bool) {
        self.budget = (self.budget + FAILURE_REFILL).min(FAILURE_BURST);
        self.cooldown = self.cooldown.saturating_sub(1);
        if latency >= INSTANT {
            self.instants_count_from = now.saturating_add(latency.saturating_mul(STREAK));
        } else if now < self.instants_count_from {
            return;
        }
        self.window.add(now, latency, saturated);
        if let Some(misses) = self.window.measure(now, self.limit, self.windows_without_hits == 0) {
            self.windows_without_hits = self.windows_without_hits.saturating_sub(1);
            let (phase, target) = match self.phase {
                TunerPhase::Tracking { step, windows, previous } => {
                    self.track(&misses, step, windows, previous)
                }
                TunerPhase::Probing { previous, latency, overall } => {
                    self.probe(&misses, previous, latency, overall)
                }
            };
            self.phase = phase;
            self.target = target.clamp(self.min, self.max);
            // Calls already running say nothing about a new limit.
            let skip = if self.target == self.limit { 0 } else { self.target.max(self.limit) };
            self.window = Window::after(now, &misses, skip);
        }
    }

    /// Grows the limit while latency is near the baseline, and probes when it is far above.
    fn track(
        &mut self,
        misses: &Samples,
        step: f64,
        windows: u32,
        previous: usize,
    ) -> (TunerPhase, usize) {
        let (error, saturated) = (misses.standard_error(), misses.is_saturated());
        let excess = misses.mean() - self.baseline;
        self.baseline = self.baseline.min(misses.mean() + misses.margin());
        let windows = windows + u32::from(saturated);
        let overloaded = excess - STANDARD_ERRORS * error > OVERLOADED.ln();
        let (step, target) = if overloaded && previous < self.limit {
            (FIRST_STEP, previous)
        } else if overloaded || windows >= PROBE_INTERVAL {
            return self.halve(misses);
        } else if excess - error < FULL.ln() && saturated && self.cooldown == 0 {
            let growth = (self.limit as f64 * step).ceil() as usize;
            ((step * 2.0).min(1.0), self.limit.saturating_add(growth))
        } else {
            (FIRST_STEP, self.limit)
        };
        (TunerPhase::Tracking { step, windows, previous: self.limit }, target)
    }

    fn halve(&self, misses: &Samples) -> (TunerPhase, usize) {
        // Halving a limit that was not in use proves nothing, so it always counts as a gain.
        let latency = if misses.is_saturated() { misses.mean() } else { f64::INFINITY };
        let overall = self.window.overall_mean();
        (TunerPhase::Probing { previous: self.limit, latency, overall }, self.limit.div_ceil(2))
    }

    /// Halves the limit again if a queue may be left, or else takes the latency as the baseline.
    fn probe(
        &mut self,
        misses: &Samples,
        previous: usize,
        latency: f64,
        overall: f64,
    ) -> (TunerPhase, usize) {
        // Calls got quicker and yet misses slower: quick calls have left a queue and pass for hits.
        let all_gained = overall - self.window.overall_mean() > QUEUE_GAIN.ln();
        if all_gained && misses.mean() - latency > OVERLOADED.ln() {
            self.windows_without_hits = SHARED_QUEUE_WINDOWS;
            return (self.phase, self.limit);
        }
        let gained = latency - misses.mean() > QUEUE_GAIN.ln();
        let lowest = latency.min(misses.mean());
        let excess = lowest - self.baseline;
        // A queue that grew during the probe passes for a slower service, so a rise is rechecked.
        let again = if gained { excess.abs() > FULL.ln() / 2.0 } else { excess > FULL.ln() };
        let again = again && self.min < self.limit && self.limit < previous;
        if !(again && gained) {
            self.baseline = lowest + misses.margin();
        }
        if again {
            return self.halve(misses);
        }
        // After a gain, the capacity lies between this limit and the one before.
        let target = self.limit.saturating_add(if gained { self.limit / 2 } else { self.limit });
        (TunerPhase::Tracking { step: FIRST_STEP, windows: 0, previous }, target.min(previous))
    }
}

#[cfg(test)]
mod tests;

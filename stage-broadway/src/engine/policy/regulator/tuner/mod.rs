//! A concurrency limit that follows a service's capacity.
//!
//! The limit grows until latency rises above the baseline, which is the latency without a queue.
//! A queue and a slower service look alike, so a probe tells them apart: it halves the limit for
//! as long as that lowers latency, and what remains is the new baseline. Failures act separately:
//! each one beyond a budget lowers the limit by one.

mod window;

use std::time::Duration;

use window::{STANDARD_ERRORS, Window};

/// Latency this many times the baseline shows a short queue, so the service is fully used.
const FULL: f64 = 1.2;
/// Latency this many times the baseline starts a probe.
const OVERLOADED: f64 = 1.6;
/// Halving the limit divides latency by 2 in a queue and by 1 without; this is the dividing line.
const QUEUE_GAIN: f64 = 1.4;
/// A probe is due after this many saturated windows, in case the baseline includes a queue.
const PROBE_INTERVAL: u32 = 100;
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
    phase: Phase,
    window: Window,
    /// The logarithm of the latency without a queue, erring on the high side.
    baseline: f64,
    /// The failures still allowed before the limit falls.
    budget: f64,
    /// The successes to wait for before growing.
    cooldown: usize,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// Growing by `step` or holding, `windows` after a probe. Overload returns to `previous`.
    Tracking { step: f64, windows: u32, previous: usize },
    /// Measuring at half of the `previous` limit, whose window had the mean `latency`.
    Probing { previous: usize, latency: f64 },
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
            phase: Phase::Tracking { step: 1.0, windows: 0, previous: min },
            window: Window::default(),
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
            self.record_success(latency, saturated);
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
        if let Phase::Tracking { step, .. } = &mut self.phase {
            *step = FIRST_STEP;
        }
    }

    fn record_success(&mut self, latency: Duration, saturated: bool) {
        self.budget = (self.budget + FAILURE_REFILL).min(FAILURE_BURST);
        self.cooldown = self.cooldown.saturating_sub(1);
        self.window.add(latency, saturated);
        if self.window.is_complete(self.limit) {
            let (phase, target) = match self.phase {
                Phase::Tracking { step, windows, previous } => self.track(step, windows, previous),
                Phase::Probing { previous, latency } => self.probe(previous, latency),
            };
            self.phase = phase;
            self.target = target.clamp(self.min, self.max);
            // Calls already running say nothing about a new limit.
            let skip = if self.target == self.limit { 0 } else { self.target.max(self.limit) };
            self.window = Window::after(skip);
        }
    }

    /// Grows the limit while latency is near the baseline, and probes when it is far above.
    fn track(&mut self, step: f64, windows: u32, previous: usize) -> (Phase, usize) {
        let (error, saturated) = (self.window.standard_error(), self.window.is_saturated());
        let excess = self.window.mean() - self.baseline;
        self.baseline = self.baseline.min(self.window.mean() + self.window.margin());
        let windows = windows + u32::from(saturated);
        let overloaded = excess - STANDARD_ERRORS * error > OVERLOADED.ln();
        let (step, target) = if overloaded && previous < self.limit {
            (FIRST_STEP, previous)
        } else if overloaded || windows >= PROBE_INTERVAL {
            return self.halve();
        } else if excess - error < FULL.ln() && saturated && self.cooldown == 0 {
            let growth = (self.limit as f64 * step).ceil() as usize;
            ((step * 2.0).min(1.0), self.limit.saturating_add(growth))
        } else {
            (FIRST_STEP, self.limit)
        };
        (Phase::Tracking { step, windows, previous: self.limit }, target)
    }

    fn halve(&self) -> (Phase, usize) {
        // Halving a limit that was not in use proves nothing, so it always counts as a gain.
        let latency = if self.window.is_saturated() { self.window.mean() } else { f64::INFINITY };
        (Phase::Probing { previous: self.limit, latency }, self.limit.div_ceil(2))
    }

    /// Halves the limit again if a queue may be left, or else takes the latency as the baseline.
    fn probe(&mut self, previous: usize, latency: f64) -> (Phase, usize) {
        let gained = latency - self.window.mean() > QUEUE_GAIN.ln();
        let lowest = latency.min(self.window.mean());
        let excess = lowest - self.baseline;
        // A queue that grew during the probe passes for a slower service, so a rise is rechecked.
        let again = if gained { excess.abs() > FULL.ln() / 2.0 } else { excess > FULL.ln() };
        let again = again && self.min < self.limit && self.limit < previous;
        if !(again && gained) {
            self.baseline = lowest + self.window.margin();
        }
        if again {
            return self.halve();
        }
        // After a gain, the capacity lies between this limit and the one before.
        let target = self.limit.saturating_add(if gained { self.limit / 2 } else { self.limit });
        (Phase::Tracking { step: FIRST_STEP, windows: 0, previous }, target.min(previous))
    }
}

#[cfg(test)]
mod tests;

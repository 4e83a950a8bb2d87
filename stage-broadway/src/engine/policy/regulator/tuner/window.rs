//! The latency of one or more round trips, and how far it can be trusted.

use std::time::Duration;

/// A difference of this many standard errors is unlikely to be chance.
pub(super) const STANDARD_ERRORS: f64 = 2.0;
/// A few samples can agree by luck, so the margin of this many is one standard error wider.
const FEW_SAMPLES: f64 = 16.0;
/// A window needs this many samples for its variance to mean anything.
const MIN_SAMPLES: f64 = 4.0;
/// A window stays open until its mean latency is known to within this share.
const PRECISION: f64 = 0.05;
/// A window closes after this many round trips however noisy it is, so that growth goes on.
const MAX_ROUND_TRIPS: f64 = 6.0;
/// Shorter latencies count as this one, because timers cannot tell them apart.
const RESOLUTION: Duration = Duration::from_millis(1);

/// Successful calls under one limit. It averages logarithms, so a rare slow call weighs little.
#[derive(Debug, Default)]
pub(super) struct Window {
    skip: usize,
    samples: f64,
    saturated: f64,
    mean: f64,
    squared_deviations: f64,
}

impl Window {
    /// A window that ignores its first `skip` calls.
    pub(super) fn after(skip: usize) -> Self {
        Self { skip, ..Self::default() }
    }

    pub(super) fn skip_at_most(&mut self, calls: usize) {
        self.skip = self.skip.min(calls);
    }

    pub(super) fn add(&mut self, latency: Duration, saturated: bool) {
        if self.skip > 0 {
            self.skip -= 1;
            return;
        }
        let sample = latency.max(RESOLUTION).as_secs_f64().ln();
        let deviation = sample - self.mean;
        self.samples += 1.0;
        self.saturated += f64::from(saturated);
        self.mean += deviation / self.samples;
        self.squared_deviations += deviation * (sample - self.mean);
    }

    /// Counts a round trip as `limit` calls, whichever they are, so it never waits for a hung one.
    pub(super) fn is_complete(&self, limit: usize) -> bool {
        let round_trips = self.samples / limit as f64;
        self.samples >= MIN_SAMPLES
            && round_trips >= 1.0
            && (round_trips >= MAX_ROUND_TRIPS || self.standard_error() <= PRECISION)
    }

    pub(super) fn is_saturated(&self) -> bool {
        self.saturated * 2.0 >= self.samples
    }

    /// The mean logarithm of latency in seconds.
    pub(super) fn mean(&self) -> f64 {
        self.mean
    }

    /// How far the true mean may be above this one.
    pub(super) fn margin(&self) -> f64 {
        self.standard_error() * (STANDARD_ERRORS + FEW_SAMPLES / self.samples)
    }

    pub(super) fn standard_error(&self) -> f64 {
        (self.squared_deviations / (self.samples - 1.0) / self.samples).sqrt()
    }
}

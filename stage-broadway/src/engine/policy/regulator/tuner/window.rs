//! The latency of one or more round trips, and how far it can be trusted.

use std::collections::BTreeMap;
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
/// The slowest calls, up to this share, are too rare to say what a slow call takes.
const RARE: f64 = 0.04;
/// Fewer slow calls than this, among more quick ones, may be rare calls that came together.
const CLUSTER: f64 = 24.0;
/// A call this many times quicker than the mean of the slower ones is a hit.
const HIT_RATIO: f64 = 8.0;
/// `RARE` and `HIT_RATIO` yield by this factor to the last window, so borderline calls do not flip.
const LEEWAY: f64 = 2.0;
/// Hits may be a streak until they have gone on for this many times the latency before them.
pub(super) const STREAK: u32 = 20;
/// Calls are grouped in bands of latency, each this wide in its logarithm.
const BAND: f64 = 0.1;

/// Successful calls under one limit.
#[derive(Debug, Default)]
pub(super) struct Window {
    skip: usize,
    /// The mean of the window before. The first window assumes a second.
    last_mean: f64,
    /// Until then, calls that are hits beside `last_mean` may be a streak.
    streak_ends: Duration,
    calls: f64,
    /// Keyed by the logarithm of latency, in units of `BAND`.
    bands: BTreeMap<i32, Samples>,
}

impl Window {
    /// A window that opens `now`, follows one that measured `last`, and ignores `skip` calls.
    pub(super) fn after(now: Duration, last: &Samples, skip: usize) -> Self {
        let latency = Duration::try_from_secs_f64(last.mean().exp()).unwrap_or(Duration::MAX);
        let streak_ends = now.saturating_add(latency.saturating_mul(STREAK));
        Self { skip, last_mean: last.mean(), streak_ends, ..Self::default() }
    }

    pub(super) fn skip_at_most(&mut self, calls: usize) {
        self.skip = self.skip.min(calls);
    }

    pub(super) fn add(&mut self, now: Duration, latency: Duration, saturated: bool) {
        let log = latency.max(RESOLUTION).as_secs_f64().ln();
        if self.skip > 0 {
            // Hits overtake the calls that are to be skipped.
            self.skip -= usize::from(!self.may_be_streak(now, log));
            return;
        }
        let call =
            Samples { count: 1.0, saturated: saturated.into(), sum: log, squares: log * log };
        self.bands.entry((log / BAND).floor() as i32).or_default().merge(&call);
        self.calls += 1.0;
    }

    /// The misses, once there are enough of them. From the slowest down, the bands hold rare
    /// calls, then misses, then hits. The rare calls count as misses, and so does every call
    /// unless it `may_have_hits`.
    pub(super) fn measure(
        &self,
        now: Duration,
        limit: usize,
        may_have_hits: bool,
    ) -> Option<Samples> {
        let (mut rare, mut misses) = (Samples::default(), Samples::default());
        for band in self.bands.values().rev() {
            if misses.count == 0.0 && self.is_rare(band, &rare) {
                rare.merge(band);
            } else if misses.count == 0.0 || !(may_have_hits && self.is_hit(band, &misses)) {
                misses.merge(band);
            } else {
                break;
            }
        }
        misses.merge(&rare);
        let may_be_rare = misses.count < CLUSTER.min(self.calls / 2.0);
        let is_known = misses.are_enough(limit) && !may_be_rare;
        (is_known && !self.may_be_streak(now, misses.mean())).then_some(misses)
    }

    /// The mean logarithm of latency in seconds, with the hits.
    pub(super) fn overall_mean(&self) -> f64 {
        self.bands.values().map(|band| band.sum).sum::<f64>() / self.calls
    }

    fn is_rare(&self, band: &Samples, slower: &Samples) -> bool {
        let was_measured = band.mean() - self.last_mean < (HIT_RATIO / LEEWAY).ln();
        let share = if was_measured { RARE / LEEWAY } else { RARE };
        band.count + slower.count <= self.calls * share
    }

    fn is_hit(&self, band: &Samples, slower: &Samples) -> bool {
        let was_hit = self.last_mean - band.mean() > (HIT_RATIO / LEEWAY).ln();
        let ratio = if was_hit { HIT_RATIO / LEEWAY } else { HIT_RATIO };
        slower.mean() - band.mean() > ratio.ln()
    }

    fn may_be_streak(&self, now: Duration, log_latency: f64) -> bool {
        now < self.streak_ends && self.last_mean - log_latency > HIT_RATIO.ln()
    }
}

/// Some calls. It averages the logarithms of their latencies, so a rare slow call weighs little.
#[derive(Debug, Default)]
pub(super) struct Samples {
    count: f64,
    saturated: f64,
    sum: f64,
    squares: f64,
}

impl Samples {
    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.saturated += other.saturated;
        self.sum += other.sum;
        self.squares += other.squares;
    }

    /// Counts a round trip as `limit` calls, whichever they are, so it never waits for a hung one.
    fn are_enough(&self, limit: usize) -> bool {
        let round_trips = self.count / limit as f64;
        self.count >= MIN_SAMPLES
            && round_trips >= 1.0
            && (round_trips >= MAX_ROUND_TRIPS || self.standard_error() <= PRECISION)
    }

    pub(super) fn is_saturated(&self) -> bool {
        self.saturated * 2.0 >= self.count
    }

    /// The mean logarithm of latency in seconds.
    pub(super) fn mean(&self) -> f64 {
        self.sum / self.count
    }

    /// How far the true mean may be above this one.
    pub(super) fn margin(&self) -> f64 {
        self.standard_error() * (STANDARD_ERRORS + FEW_SAMPLES / self.count)
    }

    pub(super) fn standard_error(&self) -> f64 {
        // Rounding can take the difference below zero.
        let squared_deviations = (self.squares - self.sum * self.mean()).max(0.0);
        (squared_deviations / (self.count - 1.0) / self.count).sqrt()
    }
}

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fmt::Debug;
use std::time::Duration;

use fastrand::Rng;

use super::Tuner;

/// What a service does with calls beyond its capacity.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Excess {
    Queue,
    Share,
    RefuseAfter(u64),
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Served,
    Failed,
    Hit,
}

/// Draws a factor for one call's latency.
type Noise = fn(&mut Rng) -> f64;
const STEADY: Noise = |_| 1.0;
const JITTER: Noise = |rng| 0.8 + 0.4 * rng.f64();
const EXPONENTIAL: Noise = |rng| -(1.0 - rng.f64()).ln();
const LOG_NORMAL: Noise = |rng| ((0..12).map(|_| rng.f64()).sum::<f64>() - 6.5).exp();
const BIMODAL: Noise = |rng| if rng.u8(..100) == 0 { 50.5 } else { 0.5 };

/// Says whether a cache answers a call, given its number and the time.
type Cache = Box<dyn Fn(&mut Rng, u64, u64) -> bool>;

/// A caller and a service, in whole milliseconds.
struct Simulation {
    tuner: Tuner,
    rng: Rng,
    excess: Excess,
    noise: Noise,
    latency: u64,
    failure_rate: f64,
    demand: usize,
    hung: usize,
    now: u64,
    /// The work that a call in service since time zero would have received, in microseconds.
    work: u64,
    /// The `work` at which each call in service ends, and when it started.
    serving: BinaryHeap<Reverse<(u64, u64)>>,
    queued: VecDeque<u64>,
    refused: VecDeque<u64>,
    cache: Cache,
    hit_latency: u64,
    hits: VecDeque<u64>,
    calls: u64,
}

/// Throughput is a share of the most possible, and latency a multiple of the unloaded one.
/// Both leave out hits. The limit is a mean over time.
#[derive(Debug)]
struct Report {
    throughput: f64,
    latency: f64,
    failures: f64,
    limit: f64,
}

impl Simulation {
    fn new(excess: Excess, noise: Noise, latency: u64) -> Self {
        Self {
            tuner: Tuner::new(1, 1000),
            rng: Rng::with_seed(1),
            excess,
            noise,
            latency,
            failure_rate: 0.0,
            demand: usize::MAX,
            hung: 0,
            now: 0,
            work: 0,
            serving: BinaryHeap::new(),
            queued: VecDeque::new(),
            refused: VecDeque::new(),
            cache: Box::new(|_, _, _| false),
            hit_latency: 0,
            hits: VecDeque::new(),
            calls: 0,
        }
    }

    /// A service that takes about 100 ms, behind a cache.
    fn cached(
        seed: u64,
        hit_latency: u64,
        cache: impl Fn(&mut Rng, u64, u64) -> bool + 'static,
    ) -> Self {
        let (tuner, rng, cache) = (Tuner::new(1, 100), Rng::with_seed(seed), Box::new(cache));
        Self { tuner, rng, cache, hit_latency, ..Self::new(Excess::Queue, JITTER, 100) }
    }

    fn running(&self) -> usize {
        self.serving.len() + self.queued.len() + self.refused.len() + self.hits.len() + self.hung
    }

    fn start_calls(&mut self, capacity: usize) {
        while self.running() < self.tuner.limit().min(self.demand) {
            self.calls += 1;
            match self.excess {
                _ if (self.cache)(&mut self.rng, self.calls, self.now) => {
                    self.hits.push_back(self.now)
                }
                Excess::RefuseAfter(_) if self.serving.len() + self.queued.len() >= capacity => {
                    self.refused.push_back(self.now);
                }
                _ => self.queued.push_back(self.now),
            }
        }
        while (self.excess == Excess::Share || self.serving.len() < capacity)
            && let Some(start) = self.queued.pop_front()
        {
            let work = ((self.noise)(&mut self.rng) * self.latency as f64).round() as u64;
            self.serving.push(Reverse((self.work + work * 1000, start)));
        }
    }

    /// Advances to the end of the next call, and returns when it started and how it ended.
    fn end_call(&mut self, capacity: usize) -> (u64, Outcome) {
        let sharing = if self.excess == Excess::Share { self.serving.len() } else { 0 };
        let speed = (1000 * capacity / sharing.max(capacity)) as u64;
        let served =
            self.serving.peek().map(|call| call.0.0.saturating_sub(self.work).div_ceil(speed));
        let refused = match (self.excess, self.refused.front()) {
            (Excess::RefuseAfter(delay), Some(start)) => Some(start + delay - self.now),
            _ => None,
        };
        let hit = self.hits.front().map(|start| start + self.hit_latency - self.now);
        let wait =
            served.into_iter().chain(refused).chain(hit).min().expect("only hung calls are left");
        self.now += wait;
        self.work += wait * speed;
        if refused == Some(wait) {
            return (self.refused.pop_front().unwrap(), Outcome::Failed);
        }
        if hit == Some(wait) {
            return (self.hits.pop_front().unwrap(), Outcome::Hit);
        }
        let failed = self.rng.f64() < self.failure_rate;
        (self.serving.pop().unwrap().0.1, if failed { Outcome::Failed } else { Outcome::Served })
    }

    fn run(&mut self, capacity: usize, round_trips: u64) -> Report {
        let end = self.now + round_trips * self.latency;
        let (mut successes, mut failures, mut total) = (0.0, 0.0, 0);
        let (began, mut places) = (self.now, 0);
        while self.now < end {
            self.start_calls(capacity);
            let saturated = self.running() >= self.tuner.limit();
            let before = self.now;
            let (start, outcome) = self.end_call(capacity);
            let failed = outcome == Outcome::Failed;
            places += (self.now - before) * self.tuner.limit() as u64;
            let [now, latency] = [self.now, self.now - start].map(Duration::from_millis);
            self.tuner.record(now, latency, failed, saturated);
            if failed {
                failures += 1.0;
            } else if outcome == Outcome::Served {
                successes += 1.0;
                total += self.now - start;
            }
        }
        let most = (capacity as u64 * round_trips) as f64 * (1.0 - self.failure_rate);
        Report {
            throughput: successes / most,
            latency: total as f64 / successes / self.latency as f64,
            failures: failures / (successes + failures),
            limit: places as f64 / (self.now - began) as f64,
        }
    }
}

fn assert_follows_capacity(mut sim: Simulation, round_trips: u64, max_failures: f64) {
    for capacity in [20, 200, 50] {
        let report = sim.run(capacity, round_trips);
        let good = report.throughput > 0.9 && report.latency < 2.0;
        assert!(good && report.failures <= max_failures, "{:?} {capacity} {report:?}", sim.excess);
    }
}

#[test]
fn follows_the_capacity_of_a_service_that_queues() {
    for excess in [Excess::Queue, Excess::Share] {
        assert_follows_capacity(Simulation::new(excess, STEADY, 100), 600, 0.0);
        assert_follows_capacity(Simulation::new(excess, JITTER, 10), 300, 0.0);
        assert_follows_capacity(Simulation::new(excess, JITTER, 1000), 300, 0.0);
    }
}

#[test]
fn follows_the_capacity_of_a_service_that_refuses_with_few_failures() {
    for (delay, noise, share) in [(0, STEADY, 0.05), (1, JITTER, 0.05), (100, JITTER, 0.11)] {
        assert_follows_capacity(
            Simulation::new(Excess::RefuseAfter(delay), noise, 100),
            300,
            share,
        );
    }
}

#[test]
fn noise_and_unrelated_failures_do_not_keep_it_from_the_maximum() {
    for (noise, rate) in [(EXPONENTIAL, 0.0), (LOG_NORMAL, 0.0), (BIMODAL, 0.0), (JITTER, 0.05)] {
        let mut sim = Simulation::new(Excess::Queue, noise, 100);
        (sim.tuner, sim.failure_rate) = (Tuner::new(1, 200), rate);
        sim.run(200, 100);
        let report = sim.run(200, 300);
        assert!(report.throughput > 0.9, "{report:?}");
    }
}

#[test]
fn learns_a_lasting_rise_in_latency() {
    let mut sim = Simulation::new(Excess::Queue, JITTER, 100);
    sim.run(50, 200);
    sim.latency = 300;
    let report = sim.run(50, 200);
    assert!(report.throughput > 0.9 && report.latency < 2.0, "{report:?}");
}

#[test]
fn does_not_grow_far_beyond_what_is_used() {
    let mut sim = Simulation::new(Excess::Queue, JITTER, 100);
    sim.demand = 10;
    sim.run(1000, 600);
    assert!((10..=20).contains(&sim.tuner.limit()), "{:?}", sim.tuner);
}

#[test]
fn an_outage_leaves_one_call_beside_the_hung_ones_and_it_recovers() {
    for hung in [0, 5] {
        let mut sim = Simulation::new(Excess::Queue, JITTER, 100);
        sim.run(20, 50);
        (sim.hung, sim.failure_rate) = (hung, 1.0);
        sim.run(20, 50);
        assert_eq!(sim.tuner.limit(), hung + 1);
        sim.failure_rate = 0.0;
        sim.run(20, 150);
        assert_follows_capacity(sim, 300, 0.0);
    }
}

#[test]
fn reaches_the_maximum_when_calls_take_no_time() {
    let mut tuner = Tuner::new(1, 100);
    (0..1000).for_each(|_| tuner.record(Duration::ZERO, Duration::ZERO, false, true));
    assert_eq!(tuner.limit(), 100);
}

#[test]
fn any_input_moves_the_limit_only_as_allowed() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let min = [1, 1, 3, 20, usize::MAX][rng.usize(..5)];
        let max = min.saturating_add([0, 1, 50, usize::MAX][rng.usize(..4)]);
        let (mut tuner, mut twin) = (Tuner::new(min, max), Tuner::new(min, max));
        let mut now = Duration::ZERO;
        for _ in 0..10 {
            let scale = [0, 1_000, 1_000_000_000, u64::MAX][rng.usize(..4)];
            let [failing, busy] = [(); 2].map(|()| [0.0, 0.05, 0.9, 1.0][rng.usize(..4)]);
            for _ in 0..rng.usize(..300) {
                now += Duration::from_millis(rng.u64(..10));
                let latency = Duration::from_micros(rng.u64(scale / 2..=scale));
                let (failed, saturated) = (rng.f64() < failing, rng.f64() < busy);
                let before = tuner.limit();
                let most = if saturated && !failed { before.saturating_mul(2) } else { before };
                let allowed = (before - 1).max(min)..=most.min(max);
                tuner.record(now, latency, failed, saturated);
                twin.record(now, latency, failed, saturated);
                assert!(allowed.contains(&tuner.limit()), "seed {seed}: {before} to {tuner:?}");
                assert!(!tuner.baseline.is_nan() && tuner.limit() == twin.limit(), "seed {seed}");
            }
        }
    }
}

/// The model is a bucket of five failures that ten successes refill by one. Latency is steady and
/// no work waits, so nothing else moves the limit.
#[test]
fn each_failure_beyond_the_budget_costs_one_place() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let (min, max, failing) = (rng.usize(10..30), rng.usize(30..200), rng.f64() / 3.0);
        let mut tuner = Tuner::new(min, max);
        let mut record = |failed, saturated| {
            tuner.record(Duration::ZERO, Duration::ZERO, failed, saturated);
            tuner.limit()
        };
        while record(false, true) < max {}
        let (mut limit, mut bucket) = (max, 5.0_f64);
        for _ in 0..1000 {
            let failed = rng.f64() < failing;
            match failed {
                true if bucket >= 1.0 => bucket -= 1.0,
                true => limit = min.max(limit - 1),
                false => bucket = (bucket + 0.1).min(5.0),
            }
            assert_eq!(record(failed, false), limit, "seed {seed}");
        }
    }
}

/// The model is the best fixed limit, which is the capacity.
#[test]
fn it_settles_near_any_capacity_after_any_other() {
    for seed in 0..30 {
        let mut rng = Rng::with_seed(seed);
        let excess = if rng.bool() { Excess::Queue } else { Excess::Share };
        let mut sim = Simulation::new(excess, JITTER, rng.u64(20..200));
        sim.rng = rng.fork();
        for _ in 0..3 {
            let capacity = rng.usize(5..150);
            // After a steep fall, each round trip takes that much longer.
            sim.run(capacity, 100 + 10 * (sim.tuner.limit() / capacity) as u64);
            let report = sim.run(capacity, 200);
            assert!(report.throughput > 0.9 && report.latency < 2.0, "seed {seed}: {report:?}");
        }
    }
}

fn seeds_and_hit_latencies() -> impl Iterator<Item = (u64, u64)> {
    (0..9).zip([0, 1, 5].into_iter().cycle())
}

fn at_random(percent: u8) -> impl Fn(&mut Rng, u64, u64) -> bool {
    move |rng, _, _| rng.u8(..100) < percent
}

/// Hits hold places too: at 90 % of 5 ms, about five beside the ten of the service. During a
/// streak they hold them all, and the service idles.
#[track_caller]
fn assert_finds_ten_places(mut sim: Simulation, case: impl Debug) {
    sim.run(10, 300);
    let report = sim.run(10, 600);
    let good = report.throughput > 0.75 && report.latency < 2.0 && report.limit < 25.0;
    assert!(good, "{case:?}, hits of {} ms: {report:?}", sim.hit_latency);
}

#[test]
fn finds_the_capacity_behind_a_cache() {
    for (seed, hit_latency) in seeds_and_hit_latencies() {
        for percent in [10, 50, 75, 90] {
            let sim = Simulation::cached(seed, hit_latency, at_random(percent));
            assert_finds_ten_places(sim, (seed, percent));
        }
    }
}

#[test]
fn finds_the_capacity_however_many_calls_are_instant() {
    for seed in 0..3 {
        assert_finds_ten_places(Simulation::cached(seed, 0, at_random(99)), seed);
    }
}

#[test]
fn finds_the_capacity_when_hits_come_in_streaks() {
    for (seed, hit_latency) in seeds_and_hit_latencies() {
        for (hits, period) in [(50, 100), (90, 100), (500, 1000), (900, 1000)] {
            let sim = Simulation::cached(seed, hit_latency, move |_, call, _| call % period < hits);
            assert_finds_ten_places(sim, (seed, hits, period));
        }
    }
}

#[test]
fn finds_the_capacity_while_the_hit_rate_changes() {
    for (seed, hit_latency) in seeds_and_hit_latencies() {
        let sim = Simulation::cached(seed, hit_latency, |rng, _, now| {
            rng.u8(..100) < [0, 90, 30, 75][now as usize / 7000 % 4]
        });
        assert_finds_ten_places(sim, seed);
    }
}

#[test]
fn a_rare_slow_call_weighs_little_behind_a_cache() {
    for (seed, hit_latency) in seeds_and_hit_latencies() {
        let mut sim = Simulation::cached(seed, hit_latency, at_random(50));
        sim.noise = BIMODAL;
        sim.run(10, 600);
        let report = sim.run(10, 2000);
        assert!((8.0..20.0).contains(&report.limit), "seed {seed}: {report:?}");
    }
}

#[test]
fn reaches_the_maximum_while_all_calls_hit_and_returns_when_they_miss() {
    for (seed, hit_latency) in seeds_and_hit_latencies() {
        let mut sim = Simulation::cached(seed, hit_latency, at_random(50));
        sim.run(10, 300);
        (sim.cache, sim.hit_latency) = (Box::new(at_random(100)), hit_latency.max(1));
        sim.run(10, 50);
        assert_eq!(sim.tuner.limit(), 100, "seed {seed}");
        sim.cache = Box::new(at_random(50));
        assert_finds_ten_places(sim, seed);
    }
}

#[test]
fn instant_calls_count_once_no_call_waits() {
    let (mut tuner, latency) = (Tuner::new(1, 100), Duration::from_millis(100));
    tuner.record(latency, latency, false, true);
    for (now, limit) in [(latency * 2, 1), (latency * 30, 100)] {
        (0..1000).for_each(|_| tuner.record(now, Duration::ZERO, false, true));
        assert_eq!(tuner.limit(), limit);
    }
}

/// Some of these lie on the border between a hit and a miss, or between rare and common.
#[test]
fn two_modes_do_not_keep_it_from_the_maximum() {
    for (seed, hit_latency) in (0..).zip([1, 5, 10, 12, 14, 25]) {
        for percent in [50, 90, 96, 98] {
            let mut sim = Simulation::cached(seed, hit_latency, at_random(percent));
            sim.run(100, 200);
            let report = sim.run(100, 200);
            assert!(report.limit > 90.0, "{percent} % of {hit_latency} ms: {report:?}");
        }
    }
}

#[test]
fn quick_calls_that_share_the_queue_do_not_hide_it() {
    const MIXED: Noise = |rng| JITTER(rng) * if rng.u8(..10) == 0 { 7.0 } else { 1.0 / 3.0 };
    for seed in 0..9 {
        let mut sim = Simulation::new(Excess::Queue, MIXED, 100);
        sim.rng = Rng::with_seed(seed);
        sim.run(10, 600);
        let report = sim.run(10, 6000);
        assert!(report.throughput > 0.8 && report.latency < 2.5, "seed {seed}: {report:?}");
    }
}

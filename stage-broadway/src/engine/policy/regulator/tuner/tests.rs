use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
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

/// Draws a factor for one call's latency.
type Noise = fn(&mut Rng) -> f64;
const STEADY: Noise = |_| 1.0;
const JITTER: Noise = |rng| 0.8 + 0.4 * rng.f64();
const EXPONENTIAL: Noise = |rng| -(1.0 - rng.f64()).ln();
const LOG_NORMAL: Noise = |rng| ((0..12).map(|_| rng.f64()).sum::<f64>() - 6.5).exp();
const BIMODAL: Noise = |rng| if rng.u8(..100) == 0 { 50.5 } else { 0.5 };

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
}

/// Throughput is a share of the most possible, and latency a multiple of the unloaded one.
#[derive(Debug)]
struct Report {
    throughput: f64,
    latency: f64,
    failures: f64,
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
        }
    }

    fn running(&self) -> usize {
        self.serving.len() + self.queued.len() + self.refused.len() + self.hung
    }

    fn start_calls(&mut self, capacity: usize) {
        while self.running() < self.tuner.limit().min(self.demand) {
            match self.excess {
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

    /// Advances to the end of the next call, and returns when it started and whether it failed.
    fn end_call(&mut self, capacity: usize) -> (u64, bool) {
        let sharing = if self.excess == Excess::Share { self.serving.len() } else { 0 };
        let speed = (1000 * capacity / sharing.max(capacity)) as u64;
        let served =
            self.serving.peek().map(|call| call.0.0.saturating_sub(self.work).div_ceil(speed));
        let refused = match (self.excess, self.refused.front()) {
            (Excess::RefuseAfter(delay), Some(start)) => Some(start + delay - self.now),
            _ => None,
        };
        let wait = served.into_iter().chain(refused).min().expect("only hung calls are left");
        self.now += wait;
        self.work += wait * speed;
        if refused == Some(wait) {
            return (self.refused.pop_front().unwrap(), true);
        }
        (self.serving.pop().unwrap().0.1, self.rng.f64() < self.failure_rate)
    }

    fn run(&mut self, capacity: usize, round_trips: u64) -> Report {
        let end = self.now + round_trips * self.latency;
        let (mut successes, mut failures, mut total) = (0.0, 0.0, 0);
        while self.now < end {
            self.start_calls(capacity);
            let saturated = self.running() >= self.tuner.limit();
            let (start, failed) = self.end_call(capacity);
            let [now, latency] = [self.now, self.now - start].map(Duration::from_millis);
            self.tuner.record(now, latency, failed, saturated);
            if failed {
                failures += 1.0;
            } else {
                successes += 1.0;
                total += self.now - start;
            }
        }
        let most = (capacity as u64 * round_trips) as f64 * (1.0 - self.failure_rate);
        Report {
            throughput: successes / most,
            latency: total as f64 / successes / self.latency as f64,
            failures: failures / (successes + failures),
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

use crate::fixtures::*;
use stage_core::{
    Demand, RateLimit, RateLimiter, Throttle, producer, producer_consumer, testing::ConsumerProbe,
};
use std::time::Duration;
use tokio::time::{Instant, advance};

async fn seconds_of(limit: RateLimit, permits: usize) -> Vec<u64> {
    let (limiter, start, mut times) = (RateLimiter::new(limit).unwrap(), Instant::now(), vec![]);
    for _ in 0..permits {
        limiter.acquire(1).await;
        times.push(start.elapsed().as_secs());
    }
    times
}

#[tokio::test(start_paused = true)]
async fn the_burst_decides_how_permits_are_spread() {
    let limit = RateLimit::new(3, 6 * SECOND);
    assert_eq!(seconds_of(limit, 7).await, [0, 0, 0, 6, 6, 6, 12]);
    assert_eq!(seconds_of(limit.burst(1), 5).await, [0, 2, 4, 6, 8]);
    assert_eq!(seconds_of(limit.burst(5), 7).await, [0, 0, 0, 0, 0, 2, 4]);
}

#[tokio::test(start_paused = true)]
async fn no_interval_ever_holds_more_than_the_count() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let count = rng.usize(1..20);
        let limit = RateLimit::per_second(count).burst(rng.usize(1..=count));
        let (limiter, mut granted) = (RateLimiter::new(limit).unwrap(), Vec::new());
        for _ in 0..100 {
            advance(Duration::from_millis(rng.u64(..300))).await;
            let taken = limiter.acquire(rng.usize(1..10)).await;
            assert!((1..=limit.max_burst()).contains(&taken), "seed {seed}");
            granted.extend([Instant::now()].repeat(taken));
        }
        assert!(granted.windows(count + 1).all(|at| at[count] - at[0] >= SECOND), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_throttle_follows_a_changed_limit_at_once() {
    let limiter = RateLimiter::new(RateLimit::new(1, 3600 * SECOND)).unwrap();
    let source = producer(numbers(0..1000)).start().await.unwrap();
    let throttle = producer_consumer(Throttle::new(limiter.clone()));
    let throttle = throttle.subscribe_to(&source, Demand::default()).start().await.unwrap();
    let mut probe = ConsumerProbe::with_options(&throttle, Demand::default()).unwrap();
    probe.expect([0]).await;
    probe.expect_silence().await;
    let start = Instant::now();
    limiter.set(RateLimit::per_second(100)).unwrap();
    probe.expect(1..100).await;
    limiter.set(None).unwrap();
    probe.expect(100..1000).await;
    assert!(start.elapsed().is_zero());
}

#[tokio::test(start_paused = true)]
async fn bad_limits_are_refused_and_extreme_ones_work() {
    for (limit, name) in [
        (RateLimit::per_second(0), "rate_limit.count"),
        (RateLimit::per_second(1).burst(0), "rate_limit.burst"),
        (RateLimit::new(1, Duration::ZERO), "rate_limit.interval"),
    ] {
        assert_eq!(RateLimiter::new(limit).unwrap_err().setting(), name);
    }
    let limiter = RateLimiter::new(RateLimit::new(1_000_000_000, Duration::MAX)).unwrap();
    assert_eq!(limiter.try_acquire(usize::MAX), 1_000_000_000);
    assert!(tokio::time::timeout(SECOND, limiter.ready()).await.is_err());
}

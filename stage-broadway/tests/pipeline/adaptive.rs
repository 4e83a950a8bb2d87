use crate::fixtures::*;
use parking_lot::Mutex;
use stage_broadway::{Batch, Batcher, Message, Pipeline, PipelineBuilder, Producer};
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};

const LATENCY: Duration = Duration::from_millis(100);
const PHASE: Duration = Duration::from_secs(40);

fn endless() -> PipelineBuilder<u64> {
    Pipeline::builder("test").producer(stage_producers::iter(0..).map(Message::new))
}

/// Calls `service` from an adaptive step, or from an adaptive batcher of one.
async fn start<F>(
    in_batcher: bool,
    max: usize,
    service: impl Fn() -> F + Clone + Send + Sync + 'static,
) -> Pipeline<u64>
where
    F: Future<Output = ()> + Send,
{
    let builder = if in_batcher {
        let batcher = Batcher::new("b", async move |_: &mut Batch<u64>| Ok(service().await));
        endless().process(pass).batcher(batcher.size(1).adaptive_concurrency(1, max))
    } else {
        endless().process(async move |_| Ok((service().await, 0).1)).adaptive_concurrency(1, max)
    };
    builder.start().await.unwrap()
}

/// The service works on as many calls as its capacity, and the others queue. So the best fixed
/// concurrency is that capacity, and gets through one for each place in each `LATENCY`.
#[tokio::test(start_paused = true)]
async fn it_follows_a_capacity_that_changes() {
    for in_batcher in [false, true] {
        let (places, latencies) = (Arc::new(Semaphore::new(0)), Arc::new(Mutex::new(Vec::new())));
        let (service, log) = (places.clone(), latencies.clone());
        let pipeline = start(in_batcher, 1000, move || {
            let (service, log, began) = (service.clone(), log.clone(), Instant::now());
            async move {
                let _place = service.acquire().await;
                sleep(LATENCY).await;
                log.lock().push(began.elapsed());
            }
        });
        let (pipeline, mut before) = (pipeline.await, 0);
        for capacity in [20_u32, 200, 50] {
            places.add_permits(capacity.saturating_sub(before) as usize);
            places.acquire_many(before.saturating_sub(capacity)).await.unwrap().forget();
            before = capacity;
            sleep(PHASE).await;
            let latencies = std::mem::take(&mut *latencies.lock());
            let share =
                latencies.len() as f64 / f64::from(capacity) / PHASE.div_duration_f64(LATENCY);
            let mean = latencies.iter().sum::<Duration>() / latencies.len() as u32;
            assert!(
                share >= 0.9 && mean < LATENCY * 2,
                "{in_batcher}, {capacity}: {share}, {mean:?}"
            );
        }
        assert!(pipeline.stats().max_in_flight < 1500, "the budget follows the concurrency");
        pipeline.abort();
    }
}

/// The service has ten places, and the calls that the cache answers need none of them.
#[tokio::test(start_paused = true)]
async fn it_finds_the_capacity_behind_a_cache() {
    for in_batcher in [false, true] {
        for (hit_rate, hit_millis) in [(0.5, 0), (0.9, 0), (0.75, 1), (0.5, 5)] {
            let (places, waits) = (Arc::new(Semaphore::new(10)), Arc::new(Mutex::new(Vec::new())));
            let (random, log) = (Arc::new(Mutex::new(fastrand::Rng::with_seed(1))), waits.clone());
            let pipeline = start(in_batcher, 100, move || {
                let (places, log, began) = (places.clone(), log.clone(), Instant::now());
                let is_hit = random.lock().f64() < hit_rate;
                async move {
                    if !is_hit {
                        let _place = places.acquire().await;
                        log.lock().push(began.elapsed());
                        sleep(LATENCY).await;
                    } else if hit_millis > 0 {
                        sleep(Duration::from_millis(hit_millis)).await;
                    }
                }
            })
            .await;
            sleep(PHASE / 2).await;
            waits.lock().clear();
            sleep(PHASE).await;
            pipeline.abort();
            let waits = waits.lock();
            let share = waits.len() as f64 / 10.0 / PHASE.div_duration_f64(LATENCY);
            let mean = waits.iter().sum::<Duration>() / waits.len() as u32;
            assert!(
                share >= 0.9 && mean < LATENCY,
                "{in_batcher}, {hit_rate}, {hit_millis}: {share}, {mean:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn noisy_latency_does_not_make_it_collapse() {
    let random = Arc::new(Mutex::new(fastrand::Rng::with_seed(1)));
    let pipeline =
        start(false, 100, move || sleep(LATENCY.mul_f64(-(1.0 - random.lock().f64()).ln()))).await;
    sleep(PHASE / 2).await;
    let before = pipeline.stats().succeeded;
    sleep(PHASE).await;
    let stats = pipeline.stats();
    assert!(stats.succeeded - before >= 100 * 400 * 9 / 10, "{stats:?}");
    assert_eq!(stats.steps[0].adaptive_concurrency.map(|it| (it.min, it.max)), Some((1, 100)));
}

#[tokio::test(start_paused = true)]
async fn it_stays_low_while_there_is_little_work_and_a_fixed_one_replaces_it() {
    let builder =
        Pipeline::builder("test").producer(paced(0, 3)).process(slow).adaptive_concurrency(2, 500);
    let pipeline = builder.start().await.unwrap();
    sleep(HOUR / 4).await;
    assert!((3..=12).contains(&pipeline.stats().steps[0].concurrency), "{:?}", pipeline.stats());
    pipeline.set_concurrency(2).unwrap();
    sleep(HOUR / 4).await;
    let stats = pipeline.stats();
    assert_eq!(
        (
            stats.steps[0].concurrency,
            stats.steps[0].adaptive_concurrency.map(|it| (it.min, it.max)),
            stats.max_in_flight
        ),
        (2, None, 20)
    );
}

#[tokio::test(start_paused = true)]
async fn bounds_that_cannot_work_fail_the_start() {
    for ((min, max), expected) in
        [((0, 5), "adaptive_concurrency.min` is 0"), ((6, 5), "runs from 6 to 5")]
    {
        let error =
            endless().process(pass).adaptive_concurrency(min, max).start().await.unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn health_says_where_it_stands() {
    for (in_batcher, name) in [(false, "processors"), (true, "b")] {
        let pipeline = start(in_batcher, 12, || sleep(LATENCY)).await;
        sleep(SECOND * 5).await;
        let health = pipeline.health();
        assert!(health.ready, "{health:?}");
        assert_eq!(
            health.notes,
            [format!("the concurrency of `{name}` is tuned to 12, of 1 to 12")]
        );
        pipeline.abort();
    }
}

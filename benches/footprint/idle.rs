//! Stable tokio does not count polls. But no task is polled while every worker thread is parked.

use stage_benches::{
    race::{is_tiny, runtime},
    subjects::{batcher, doubling},
};
use stage_broadway::{Pipeline, RateLimit};
use std::{thread::sleep, time::Duration};

pub fn report() {
    let (runtime, (sender, producer)) = (runtime().build().unwrap(), stage_producers::channel(10));
    let pipeline = doubling(Pipeline::builder("idle").producer(producer))
        .rate_limit(RateLimit::per_second(100))
        .then("second", async |message| Ok(message.data))
        .rate_limit(RateLimit::per_second(100));
    let _pipeline = runtime.block_on(async {
        let pipeline = pipeline
            .batcher(batcher().when(|n| *n > 0))
            .batcher(batcher_of_the_rest())
            .start()
            .await
            .unwrap();
        for n in 0..5 {
            assert!(sender.submit(n).await.unwrap().await.is_success());
        }
        pipeline
    });
    sleep(Duration::from_millis(100));

    // A worker's count is odd while it is parked, and moves each time that it wakes or parks.
    let counts = || [0, 1].map(|worker| runtime.metrics().worker_park_unpark_count(worker));
    let (before, wait) = (counts(), Duration::from_millis(if is_tiny() { 10 } else { 5000 }));
    sleep(wait);
    let awake: u64 = counts()
        .iter()
        .zip(before)
        .map(|(after, before)| (after - before).div_ceil(2) + (1 - before % 2))
        .sum();
    println!("threads woken to poll a task in {wait:?} of idling: {awake}");
}

fn batcher_of_the_rest() -> stage_broadway::Batcher<u64> {
    stage_broadway::Batcher::new("rest", async |_: &mut _| Ok(()))
        .timeout(Duration::from_millis(10))
}

//! Handlers that take time: asleep, or computing.

use futures::{StreamExt, future::join_all, stream};
use stage_benches::{
    race::{Contender, Workload},
    subjects::{acked, compute, key, scramble, steps_lasting},
};
use std::{hint::black_box, time::Duration};
use tokio::{sync::mpsc, time::sleep};

type Delay = fn(u64) -> Duration;

const STEADY: Delay = |_| Duration::from_millis(5);
const SKEWED: Delay =
    |n| Duration::from_millis(if scramble(!n).is_multiple_of(100) { 100 } else { 1 });

async fn stage(events: u64, delay: Delay, concurrency: usize, keyed: bool) -> u64 {
    acked(events, |pipeline| {
        let pipeline =
            if keyed { pipeline.ordered_by(|message| key(message.data)) } else { pipeline };
        pipeline.concurrency(concurrency).process(async move |message| {
            sleep(delay(message.data)).await;
            Ok(())
        })
    })
    .await
}

async fn futures(events: u64, delay: Delay, concurrency: usize) -> u64 {
    stream::iter(0..events).map(|n| sleep(delay(n))).buffer_unordered(concurrency).count().await
        as u64
}

async fn sharded(events: u64) -> u64 {
    let shard = |_| {
        let (shard, mut numbers) = mpsc::channel(10);
        let worker = tokio::spawn(async move {
            let mut count = 0;
            while let Some(n) = numbers.recv().await {
                sleep(SKEWED(n)).await;
                count += 1;
            }
            count
        });
        (shard, worker)
    };
    let (shards, workers): (Vec<_>, Vec<_>) = (0..64).map(shard).unzip();
    for n in 0..events {
        shards[key(n) as usize % 64].send(n).await.unwrap();
    }
    drop(shards);
    join_all(workers).await.into_iter().flatten().sum()
}

pub fn workloads() -> Vec<Workload> {
    let against_futures = |name, events, delay, concurrency| Workload {
        name,
        events: Some(events),
        contenders: vec![
            Contender::new("stage", move |events| stage(events, delay, concurrency, false)),
            Contender::new("futures", move |events| futures(events, delay, concurrency))
                .target(0.97),
        ],
    };
    let keyed = vec![
        Contender::new("stage", |events| stage(events, SKEWED, 64, true)),
        Contender::new("sharded", sharded).target(3.3),
    ];
    let steps = steps_lasting(Duration::from_micros(20));
    let cpu = vec![
        Contender::new("stage", move |events| {
            acked(events, move |it| {
                it.concurrency(4).process(async move |it| Ok(black_box(compute(it.data, steps))))
            })
        }),
        Contender::new("serial", move |events| async move {
            (0..events)
                .fold(0, |count, n| count + u64::from(black_box(compute(n, steps)) < u64::MAX))
        })
        .target(1.85),
    ];
    vec![
        against_futures("io", 200_000, STEADY, 1000),
        against_futures("skew", 30_000, SKEWED, 64),
        Workload { name: "skew-keyed", events: Some(20_000), contenders: keyed },
        Workload { name: "cpu", events: Some(50_000), contenders: cpu },
    ]
}

//! Four workers that double numbers, with or without a batcher behind them.

use futures::future::{self, join_all};
use stage_benches::{
    race::{Contender, Workload},
    subjects::{acked, batcher, count_of, doubling, key},
};
use std::{hint::black_box, time::Duration};
use tokio::{sync::mpsc, time::sleep};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};

const LINGER: Duration = Duration::from_millis(10);

async fn sum_in_batches(outputs: mpsc::Receiver<u64>) -> u64 {
    let (mut batches, mut sum) =
        (std::pin::pin!(ReceiverStream::new(outputs).chunks_timeout(100, LINGER)), 0);
    while let Some(batch) = batches.next().await {
        sum += black_box(batch.iter().sum::<u64>());
    }
    count_of(sum)
}

/// The channels share no trait, so this writes the same pool for each.
macro_rules! pool {
    ($name:literal, $channel:path, $send:ident, $recv:ident, $batched:expr) => {
        Contender::new($name, async |events| {
            let ((source, numbers), (outputs, batches)) = ($channel(40), mpsc::channel(400));
            tokio::spawn(async move {
                for n in 0..events {
                    source.$send(n).await.unwrap();
                }
            });
            let workers = [(); 4].map(move |()| {
                let (numbers, outputs) = (numbers.clone(), outputs.clone());
                tokio::spawn(async move {
                    let mut sum = 0;
                    while let Ok(n) = numbers.$recv().await {
                        let doubled: u64 = black_box(n * 2);
                        if $batched { outputs.send(doubled).await.unwrap() } else { sum += doubled }
                    }
                    sum
                })
            });
            if $batched {
                sum_in_batches(batches).await
            } else {
                count_of(join_all(workers).await.into_iter().flatten().sum())
            }
        })
    };
}

async fn pumps(events: u64) -> u64 {
    let (mut batches, _tasks) = pumps::Pipeline::from_iter(0..events)
        .backpressure(40)
        .map(|n| future::ready(black_box(n * 2)), pumps::Concurrency::concurrent_unordered(4))
        .backpressure(400)
        .batch_while_with_expiry(1, |length, _| (length < 100).then(|| (length + 1, sleep(LINGER))))
        .build();
    let mut sum = 0;
    while let Some(batch) = batches.recv().await {
        sum += black_box(batch.iter().sum::<u64>());
    }
    count_of(sum)
}

async fn sharded(events: u64) -> u64 {
    let (outputs, batches) = mpsc::channel(400);
    let mut shards = [(); 4].map(move |()| {
        let ((shard, numbers), outputs) =
            (crossfire::spsc::bounded_async::<u64>(10), outputs.clone());
        tokio::spawn(async move {
            while let Ok(n) = numbers.recv().await {
                outputs.send(black_box(n * 2)).await.unwrap();
            }
        });
        shard
    });
    tokio::spawn(async move {
        for n in 0..events {
            let shard = &mut shards[key(n) as usize % 4];
            shard.send(n).await.unwrap();
        }
    });
    sum_in_batches(batches).await
}

pub fn workloads() -> Vec<Workload> {
    let process = vec![
        Contender::new("stage", |events| acked(events, doubling)),
        pool!("async-channel", async_channel::bounded, send, recv, false).target(1.5),
        pool!("flume", flume::bounded, send_async, recv_async, false).target(1.5),
        pool!("crossfire", crossfire::mpmc::bounded_async, send, recv, false),
    ];
    let batch = vec![
        Contender::new("stage", |events| acked(events, |it| doubling(it).batcher(batcher()))),
        pool!("async-channel", async_channel::bounded, send, recv, true).target(2.0),
        pool!("flume", flume::bounded, send_async, recv_async, true).target(2.0),
        pool!("crossfire", crossfire::mpmc::bounded_async, send, recv, true).target(2.0),
        Contender::new("pumps", pumps).target(2.0),
    ];
    let keyed = vec![
        Contender::new("stage", |events| {
            acked(events, |it| {
                doubling(it).ordered_by(|message| key(message.data)).batcher(batcher())
            })
        }),
        Contender::new("sharded", sharded).target(1.0),
    ];
    let workload = |(name, contenders)| Workload { name, events: None, contenders };
    [("process", process), ("batch", batch), ("keyed", keyed)].map(workload).into()
}

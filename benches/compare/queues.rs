//! The blocking queue and the work queue.

use futures::future::join_all;
use stage_benches::race::{Contender, Workload};
use stage_producers::{BlockingQueue, WorkQueue};
use std::{
    hint::black_box,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};
use tokio::sync::Semaphore;

/// Four pushers and four poppers. The queues share no trait, so this writes the same for each.
macro_rules! traffic {
    ($name:literal, $ends:expr, $push:ident, $pop:ident, $close:expr) => {
        Contender::new($name, async |events| {
            let (entrance, exit) = $ends;
            let pushers = [0, 1, 2, 3].map(|first| {
                let entrance = entrance.clone();
                tokio::spawn(async move {
                    for n in (first..events).step_by(4) {
                        entrance.$push(n).await.unwrap();
                    }
                })
            });
            let poppers = [(); 4].map(|()| {
                let exit = exit.clone();
                tokio::spawn(async move {
                    let mut count = 0;
                    while let Some(n) = exit.$pop().await.into_iter().next() {
                        black_box::<u64>(n);
                        count += 1;
                    }
                    count
                })
            });
            join_all(pushers).await;
            $close(entrance);
            join_all(poppers).await.into_iter().flatten().sum()
        })
    };
}

fn blocking_queue() -> (BlockingQueue<u64>, BlockingQueue<u64>) {
    let queue = BlockingQueue::bounded(1024).unwrap();
    (queue.clone(), queue)
}

static JOBS_DONE: AtomicU64 = AtomicU64::new(0);

async fn job() {
    JOBS_DONE.fetch_add(1, Ordering::Relaxed);
}

async fn work_queue(events: u64) -> u64 {
    let queue = WorkQueue::builder().workers(10).start().unwrap();
    for _ in 0..events {
        queue.enqueue(job()).await.unwrap();
    }
    queue.shutdown().await;
    JOBS_DONE.swap(0, Ordering::Relaxed)
}

async fn semaphore(events: u64) -> u64 {
    let permits = Arc::new(Semaphore::new(10));
    for _ in 0..events {
        let permit = permits.clone().acquire_owned().await.unwrap();
        tokio::spawn(async move {
            job().await;
            drop(permit);
        });
    }
    let _all = permits.acquire_many(10).await.unwrap();
    JOBS_DONE.swap(0, Ordering::Relaxed)
}

pub fn workloads() -> Vec<Workload> {
    let queue = vec![
        traffic!("stage", blocking_queue(), push, pop, |queue: BlockingQueue<u64>| queue.close()),
        traffic!("async-channel", async_channel::bounded(1024), send, recv, drop).target(1.0),
        traffic!("flume", flume::bounded(1024), send_async, recv_async, drop).target(1.0),
        traffic!("crossfire", crossfire::mpmc::bounded_async(1024), send, recv, drop),
    ];
    let jobs = vec![
        Contender::new("stage", work_queue),
        Contender::new("semaphore", semaphore).target(1.5),
    ];
    vec![
        Workload { name: "queue", events: None, contenders: queue },
        Workload { name: "jobs", events: None, contenders: jobs },
    ]
}

//! Whether the cost of a message stays flat at ten times the usual size.

use futures::future::join_all;
use stage_benches::{
    race::{self, Contender, Workload},
    subjects::{Sum, acked, batcher, count_of, doubling},
};
use stage_broadway::PipelineBuilder;
use stage_core::Demand;
use std::{hint::black_box, time::Duration};

/// Each handler gives way once, so all of them are under way at the same time.
async fn handlers(events: u64, count: u64) -> u64 {
    let wait = async |_: &mut _| {
        tokio::task::yield_now().await;
        Ok(())
    };
    acked(events, |it| it.process(wait).concurrency(count as usize)).await
}

/// Every key is distinct, and is live until its batch is full.
async fn keys(events: u64, count: u64) -> u64 {
    let batcher = batcher().size(count as usize).timeout(Duration::from_secs(60));
    acked(events, |it| doubling(it).ordered_by(|message| message.data).batcher(batcher)).await
}

async fn subscribers(events: u64, count: u64) -> u64 {
    let doubled = stage_producers::iter((0..events).map(|n| n * 2));
    let (source, mut sums) =
        (stage_core::producer(doubled).paused().start().await.unwrap(), Vec::new());
    for _ in 0..count {
        sums.push(
            stage_core::consumer(Sum(0))
                .subscribe_to(&source, Demand::up_to(100))
                .start()
                .await
                .unwrap()
                .join(),
        );
    }
    source.resume();
    count_of(join_all(sums).await.into_iter().map(|sum| sum.unwrap().0).sum())
}

async fn pipelines(events: u64, count: u64) -> u64 {
    let pipeline = |index| tokio::spawn(acked((events + index) / count, doubling));
    join_all((0..count).map(pipeline)).await.into_iter().flatten().sum()
}

/// An event is one message in one step.
async fn steps(events: u64, count: u64) -> u64 {
    let step = |it: PipelineBuilder<u64, u64>, index: u64| {
        it.then(index.to_string(), async |it| Ok(black_box(it.data ^ 1))).concurrency(4)
    };
    acked(events / count, |it| (1..count).fold(doubling(it), step)).await * count
}

fn workload<F: Future<Output = u64> + Send + 'static>(
    name: &'static str,
    events: u64,
    usual: u64,
    run: fn(u64, u64) -> F,
) -> Workload {
    let sized = |name, size| Contender::new(name, move |events| run(events, size));
    Workload {
        name,
        events: Some(events),
        contenders: vec![sized("tenfold", usual * 10), sized("usual", usual).target(0.7)],
    }
}

fn main() {
    race::run(vec![
        workload("handlers", 2_000_000, 1000, handlers),
        workload("keys", 3_000_000, 10_000, keys),
        workload("subscribers", 50_000_000, 100, subscribers),
        workload("pipelines", 10_000_000, 100, pipelines),
        workload("steps", 12_000_000, 4, steps),
    ]);
}

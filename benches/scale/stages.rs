//! Stages with many subscribers or many producers.

use futures::future::join_all;
use stage_benches::subjects::{Sum, count_of};
use stage_core::{Buffer, Demand, dispatch::Broadcast};

pub async fn subscribers(events: u64, count: u64) -> u64 {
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

/// An event is one clone for one subscriber. The window is small, so they ask often.
pub async fn broadcast(events: u64, count: u64) -> u64 {
    let count = count.min(events);
    let doubled = stage_producers::iter((0..events / count).map(|n| n * 2));
    let source = stage_core::producer(doubled).dispatcher(Broadcast::new()).paused();
    let (source, mut sums) = (source.start().await.unwrap(), Vec::new());
    for _ in 0..count {
        let consumer = stage_core::consumer(Sum(0)).subscribe_to(&source, Demand::up_to(10));
        sums.push(consumer.start().await.unwrap().join());
    }
    source.resume();
    join_all(sums).await.into_iter().map(|sum| count_of(sum.unwrap().0)).sum()
}

/// One consumer has a busy producer, and `count` that emit nothing.
pub async fn idle_producers(events: u64, count: u64) -> u64 {
    let (mut consumer, mut idle) = (stage_core::consumer(Sum(0)), Vec::new());
    for _ in 0..count {
        let producer = stage_core::producer(Buffer::new()).start().await.unwrap();
        consumer = consumer.subscribe_to(&producer, Demand::up_to(10));
        idle.push(producer);
    }
    let doubled = stage_producers::iter((0..events).map(|n| n * 2));
    let busy = stage_core::producer(doubled).start().await.unwrap();
    let consumer = consumer.subscribe_to(&busy, Demand::up_to(10)).start().await.unwrap();
    busy.join().await.unwrap();
    count_of(consumer.shutdown().await.unwrap().0)
}

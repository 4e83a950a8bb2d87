//! Pipelines with many handlers, keys, steps or sources, and many pipelines.

use futures::future::join_all;
use stage_benches::{
    race::timed,
    subjects::{acked, batcher, counted, doubling},
};
use stage_broadway::PipelineBuilder;
use stage_core::{Buffer, Message, Producer};
use std::{hint::black_box, time::Duration};

/// Each handler gives way once, so all of them are under way at the same time.
pub async fn handlers(events: u64, count: u64) -> u64 {
    let wait = async |_: &mut _| {
        tokio::task::yield_now().await;
        Ok(())
    };
    acked(events, |it| it.process(wait).concurrency(count as usize)).await
}

/// Every key is distinct, and is live until its batch is full.
pub async fn keys(events: u64, count: u64) -> u64 {
    let batcher = batcher().size(count as usize).timeout(Duration::from_secs(60));
    acked(events, |it| doubling(it).ordered_by(|message| message.data).batcher(batcher)).await
}

pub async fn pipelines(events: u64, count: u64) -> u64 {
    let pipeline = |index| tokio::spawn(acked((events + index) / count, doubling));
    join_all((0..count).map(pipeline)).await.into_iter().flatten().sum()
}

/// An event is one message in one step.
pub async fn steps(events: u64, count: u64) -> u64 {
    let step = |it: PipelineBuilder<u64, u64>, index: u64| {
        it.then(index.to_string(), async |it| Ok(black_box(it.data ^ 1))).concurrency(4)
    };
    acked(events / count, |it| (1..count).fold(doubling(it), step)).await * count
}

pub async fn idle_sources(events: u64, count: u64) -> (u64, Duration) {
    beside_sources(events, count, Buffer::new).await
}

pub async fn ended_sources(events: u64, count: u64) -> (u64, Duration) {
    beside_sources(events, count, || stage_producers::iter(std::iter::empty())).await
}

/// One source has all the events. Starting and stopping the `count` others is not timed.
async fn beside_sources<P>(events: u64, count: u64, other: fn() -> P) -> (u64, Duration)
where
    P: Producer<Event = Message<u64>>,
{
    let (builder, acks) = counted(events, |acker, n| acker.message(n, n));
    let builder = doubling(builder.producers(count as usize, move |_| other()));
    let pipeline = builder.start().await.unwrap();
    let ((), took) = timed(crate::until(move || acks() >= events)).await;
    pipeline.stop();
    (pipeline.join().await.unwrap().succeeded, took)
}

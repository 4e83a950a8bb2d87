//! The broker producers beside their bare clients. Start the brokers with `scripts/brokers`.

mod kafka;
mod latency;
mod nats;
mod rabbitmq;
mod redis;
mod sqs;

use futures::StreamExt;
use stage_broadway::{Batch, Batcher, Message, Pipeline, Producer};
use stage_producers::publish::{Outgoing, Publisher};
use std::{
    hint::black_box,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};
use tokio::sync::Notify;

fn variable(name: &str) -> String {
    std::env::var(name)
        .expect("run `scripts/brokers start`, then `eval \"$(scripts/brokers env)\"`")
}

/// Starts a pipeline with default settings, and waits until it has settled `events` new messages.
async fn drain<T: Send + 'static>(
    producer: impl Producer<Event = Message<T>>,
    events: u64,
    is_new: impl Fn(&T) -> bool + Clone + Send + Sync + 'static,
) -> Pipeline<T> {
    let progress = Arc::new((AtomicU64::new(0), Notify::new()));
    let shared = progress.clone();
    let pipeline = Pipeline::builder("bench").producer(producer).process(async move |message| {
        if is_new(black_box(&message.data))
            && shared.0.fetch_add(1, Ordering::Relaxed) + 1 == events
        {
            shared.1.notify_one();
        }
        Ok(())
    });
    let pipeline = pipeline.start().await.unwrap();
    progress.1.notified().await;
    while pipeline.stats().in_flight > 0 {
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    pipeline
}

/// How many messages a publisher has unconfirmed at once.
const UNCONFIRMED: usize = 1000;

/// Publishes messages of 100 bytes through a batcher, and gives how many were confirmed.
async fn publish(publisher: Publisher, events: u64) -> u64 {
    publish_in_batches_of(250, publisher, events).await
}

async fn publish_in_batches_of(size: usize, publisher: Publisher, events: u64) -> u64 {
    let batcher = Batcher::new("out", async move |batch: &mut Batch<Outgoing>| {
        let results = publisher.publish_many(batch.iter()).await;
        batch.apply(results)
    });
    let pipeline =
        Pipeline::builder("bench").producer(stage_producers::iter(0..events).map(Message::new));
    let pipeline = pipeline.process(async |_| Ok(Outgoing::new([b'x'; 100])));
    let pipeline =
        pipeline.batcher(batcher.size(size).concurrency(UNCONFIRMED / size)).start().await.unwrap();
    pipeline.join().await.unwrap().succeeded
}

/// The peer of that: it keeps as many calls of `send` under way, each of which waits for a confirm.
async fn publish_bare<F: Future<Output = ()>>(events: u64, send: impl FnMut(u64) -> F) -> u64 {
    futures::stream::iter(0..events).map(send).buffer_unordered(UNCONFIRMED).count().await as u64
}

fn main() {
    stage_benches::service::install_subscriber_and_recorder();
    stage_benches::race::run(vec![
        rabbitmq::workload(),
        sqs::workload(),
        kafka::drained(),
        kafka::keyed(),
        rabbitmq::published(),
        sqs::published(),
        kafka::published(),
        nats::drained(),
        nats::published(),
        redis::drained(),
        redis::published(),
    ]);
    sqs::report_requests();
}

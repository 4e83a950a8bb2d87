//! The broker producers beside their bare clients. Start the brokers with `scripts/brokers`.

mod kafka;
mod latency;
mod rabbitmq;
mod sqs;

use stage_broadway::{Message, Pipeline, Producer};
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

fn main() {
    stage_benches::service::install_subscriber_and_recorder();
    stage_benches::race::run(vec![
        rabbitmq::workload(),
        sqs::workload(),
        kafka::drained(),
        kafka::keyed(),
    ]);
    sqs::report_requests();
}

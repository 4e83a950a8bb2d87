//! Messages of 100 bytes, in a stream on disk that is made anew for each round.

use crate::{UNCONFIRMED, drain, publish, variable};
use async_nats::jetstream::{self, Context, consumer::pull};
use futures::{StreamExt, TryStreamExt, stream};
use stage_benches::race::{Contender, Workload, timed};
use stage_producers::nats::{Nats, Options, publisher};
use std::{hint::black_box, time::Duration};

static BODY: [u8; 100] = [b'x'; 100];

/// A stream whose one subject is its name.
struct Stream {
    name: String,
    context: Context,
}

impl Stream {
    async fn new() -> Self {
        let name = format!("stage-bench-{:x}", fastrand::u64(..));
        let context =
            jetstream::new(async_nats::connect(variable("STAGE_NATS_URL")).await.unwrap());
        context.create_stream(name.as_str()).await.unwrap();
        Self { name, context }
    }

    fn options(&self) -> Options {
        Options::new().url(variable("STAGE_NATS_URL")).stream(&self.name).subject(&self.name)
    }

    /// With the bare client, in a window that slides.
    async fn publish(&self, events: u64) {
        let subject = async_nats::Subject::from(self.name.as_str());
        let mut confirms = std::collections::VecDeque::new();
        for _ in 0..events {
            confirms
                .push_back(self.context.publish(subject.clone(), BODY[..].into()).await.unwrap());
            if confirms.len() == UNCONFIRMED {
                confirms.pop_front().unwrap().await.unwrap();
            }
        }
        stream::iter(confirms).then(IntoFuture::into_future).try_collect::<Vec<_>>().await.unwrap();
    }

    /// Waits until the server has read every ack, and gives their number.
    async fn acked(&self) -> u64 {
        let stream = self.context.get_stream(&self.name).await.unwrap();
        loop {
            let consumer = stream.consumer_info("bench").await.unwrap();
            if consumer.num_ack_pending == 0 {
                return consumer.delivered.consumer_sequence;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Gives the number of messages that it had.
    async fn delete(self) -> u64 {
        let stream = self.context.get_stream(&self.name).await.unwrap();
        self.context.delete_stream(&self.name).await.unwrap();
        stream.cached_info().state.messages
    }
}

async fn drain_with_stage(events: u64) -> (u64, Duration) {
    let stream = Stream::new().await;
    stream.publish(events).await;
    let producer = Nats::new(stream.options().consumer("bench").create(true));
    let work = async { (drain(producer, events, |_| true).await, stream.acked().await) };
    let ((pipeline, acked), took) = timed(work).await;
    pipeline.shutdown().await.unwrap();
    stream.delete().await;
    (acked, took)
}

async fn drain_with_client(events: u64) -> (u64, Duration) {
    let stream = Stream::new().await;
    stream.publish(events).await;
    let result = timed(async {
        let durable_name = Some("bench".into());
        let config = pull::Config { durable_name, max_ack_pending: 100_000, ..Default::default() };
        let consumer =
            stream.context.create_consumer_on_stream(config, &stream.name).await.unwrap();
        let mut messages = consumer.messages().await.unwrap().take(events as usize);
        while let Some(message) = messages.try_next().await.unwrap() {
            black_box(&message.payload);
            message.ack().await.unwrap();
        }
        stream.acked().await
    });
    let result = result.await;
    stream.delete().await;
    result
}

async fn publish_with_stage(events: u64) -> (u64, Duration) {
    let stream = Stream::new().await;
    let publisher = publisher(stream.options()).unwrap();
    let (confirmed, took) = timed(publish(publisher, events)).await;
    assert_eq!(confirmed, events);
    (stream.delete().await, took)
}

async fn publish_with_client(events: u64) -> (u64, Duration) {
    let stream = Stream::new().await;
    let ((), took) = timed(stream.publish(events)).await;
    (stream.delete().await, took)
}

pub fn drained() -> Workload {
    let contenders = vec![
        Contender::self_timed("stage", drain_with_stage),
        Contender::self_timed("async-nats", drain_with_client).target(0.9),
    ];
    Workload { name: "nats", events: Some(200_000), contenders }
}

pub fn published() -> Workload {
    let contenders = vec![
        Contender::self_timed("stage", publish_with_stage),
        Contender::self_timed("async-nats", publish_with_client).target(0.9),
    ];
    Workload { name: "publish-nats", events: Some(100_000), contenders }
}

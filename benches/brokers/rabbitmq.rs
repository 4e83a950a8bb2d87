//! Draining messages of 100 bytes, with a prefetch of 500. The time is from connecting to closing.

use crate::{drain, publish, publish_bare, variable};
use futures::StreamExt;
use lapin::{
    BasicProperties, Channel, Connection,
    options::{BasicAckOptions, BasicPublishOptions, QueueDeclareOptions},
};
use stage_benches::race::{Contender, Workload, timed};
use stage_producers::rabbitmq::{self, Options, RabbitMq};
use std::{hint::black_box, time::Duration};

const PREFETCH: u16 = 500;

fn queue() -> String {
    format!("stage-bench-{}", std::process::id())
}

async fn channel() -> Channel {
    let connection = Connection::connect(&variable("STAGE_AMQP_URL"), Default::default()).await;
    connection.unwrap().create_channel().await.unwrap()
}

/// Fills the queue, and counts as arrived only what `consume` has removed from it for good.
async fn round(events: u64, consume: impl Future<Output = u64>) -> (u64, Duration) {
    let (channel, durable) =
        (channel().await, QueueDeclareOptions { durable: true, ..Default::default() });
    let length = async || {
        channel
            .queue_declare(queue().into(), durable, Default::default())
            .await
            .unwrap()
            .message_count()
    };
    length().await;
    let publish = |_| async {
        channel
            .basic_publish(
                "".into(),
                queue().into(),
                Default::default(),
                &[b'x'; 100],
                Default::default(),
            )
            .await
            .unwrap();
    };
    futures::stream::iter(0..events).for_each_concurrent(100, publish).await;
    while u64::from(length().await) < events {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let (count, took) = timed(consume).await;
    (
        count - u64::from(channel.queue_delete(queue().into(), Default::default()).await.unwrap()),
        took,
    )
}

async fn stage(events: u64) -> u64 {
    let options = Options::new()
        .connection(variable("STAGE_AMQP_URL"))
        .queue(queue())
        .prefetch_count(PREFETCH);
    drain(RabbitMq::new(options), events, |_| true).await.shutdown().await.unwrap().succeeded
}

async fn lapin(events: u64, per_ack: u64) -> u64 {
    let channel = channel().await;
    channel.basic_qos(PREFETCH, Default::default()).await.unwrap();
    let consume =
        channel.basic_consume(queue().into(), "".into(), Default::default(), Default::default());
    let (mut deliveries, mut count) = (consume.await.unwrap(), 0);
    while count < events {
        let delivery = black_box(deliveries.next().await.unwrap().unwrap());
        count += 1;
        if count % per_ack == 0 {
            assert!(delivery.ack(BasicAckOptions { multiple: per_ack > 1 }).await.unwrap());
        }
    }
    channel.close(200, "done".into()).await.unwrap();
    count
}

pub fn workload() -> Workload {
    let contenders = vec![
        Contender::self_timed("stage", |events| round(events, stage(events))),
        Contender::self_timed("lapin-each", |events| round(events, lapin(events, 1))).target(2.5),
        Contender::self_timed("lapin-multiple", |events| round(events, lapin(events, 100)))
            .target(0.95),
    ];
    Workload { name: "rabbitmq", events: Some(100_000), contenders }
}

/// Counts as arrived what is in the queue afterwards. The time includes connecting.
async fn publishing(publish: impl Future<Output = u64>) -> (u64, Duration) {
    let (channel, durable) =
        (channel().await, QueueDeclareOptions { durable: true, ..Default::default() });
    channel.queue_declare(queue().into(), durable, Default::default()).await.unwrap();
    let (confirmed, took) = timed(publish).await;
    (
        confirmed
            .min(channel.queue_delete(queue().into(), Default::default()).await.unwrap().into()),
        took,
    )
}

async fn lapin_publish(events: u64) -> u64 {
    let (channel, queue) = (channel().await, queue());
    channel.confirm_select(Default::default()).await.unwrap();
    let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
    let (channel, queue) = (&channel, queue.as_str());
    let send = |_| async move {
        let persistent = BasicProperties::default().with_delivery_mode(2);
        let sent =
            channel.basic_publish("".into(), queue.into(), mandatory, &[b'x'; 100], persistent);
        assert!(sent.await.unwrap().await.unwrap().is_ack());
    };
    publish_bare(events, send).await
}

pub fn published() -> Workload {
    let publisher = || {
        rabbitmq::publisher(Options::new().connection(variable("STAGE_AMQP_URL")).queue(queue()))
    };
    let contenders = vec![
        Contender::self_timed("stage", move |events| {
            publishing(publish(publisher().unwrap(), events))
        }),
        Contender::self_timed("lapin", |events| publishing(lapin_publish(events))).target(0.9),
    ];
    Workload { name: "publish-rabbitmq", events: Some(100_000), contenders }
}

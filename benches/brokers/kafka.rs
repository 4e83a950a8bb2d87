//! Reading records of 100 bytes as a new group. The time is from the first record to the last, as
//! joining a group takes as long for either contender, and varies by seconds.

use crate::{publish, publish_bare, variable};
use futures::{FutureExt, future::try_join_all};
use rdkafka::{
    ClientConfig, Message,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    consumer::{Consumer, StreamConsumer},
    producer::{FutureProducer, FutureRecord},
};
use stage_benches::race::{Contender, Workload, timed};
use stage_broadway::Pipeline;
use stage_producers::kafka::{self, Kafka, Options, Order};
use std::{
    hint::black_box,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};
use tokio::sync::{Notify, OnceCell};

fn config() -> ClientConfig {
    // A plain client must not be the first to use OpenSSL; see "Exiting" in docs/kafka.md.
    openssl_sys::init();
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", variable("STAGE_KAFKA_BROKERS"));
    config
}

fn unique() -> String {
    format!("stage-bench-{:x}", fastrand::u64(..))
}

/// A topic that is filled once, and read in every round.
struct Topic {
    name: OnceCell<String>,
    partitions: u64,
    keys: Option<u64>,
}

static PLAIN: Topic = Topic { name: OnceCell::const_new(), partitions: 6, keys: None };
static KEYED: Topic = Topic { name: OnceCell::const_new(), partitions: 1, keys: Some(1000) };

impl Topic {
    async fn filled(&self, events: u64) -> &str {
        self.name.get_or_init(|| self.fill(events)).await
    }

    async fn fill(&self, events: u64) -> String {
        let (name, admin) = (unique(), config().create::<AdminClient<_>>().unwrap());
        let topic = NewTopic::new(&name, self.partitions as i32, TopicReplication::Fixed(1));
        admin.create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        let producer: FutureProducer = config().set("enable.idempotence", "true").create().unwrap();
        let send = |n: u64| {
            let key = self.keys.map(|keys| fastrand::u64(..keys).to_string());
            let mut record = FutureRecord::to(&name).partition((n % self.partitions) as i32);
            (record.key, record.payload) = (key.as_ref(), Some(&[b'x'; 100]));
            producer.send_result(record).unwrap()
        };
        for first in (0..events).step_by(50_000) {
            let confirms = try_join_all((first..events.min(first + 50_000)).map(send)).await;
            assert!(confirms.unwrap().iter().all(Result::is_ok));
        }
        name
    }
}

#[derive(Default)]
struct Progress {
    began: OnceLock<Instant>,
    count: AtomicU64,
    done: Notify,
}

#[derive(Clone, Copy, PartialEq)]
enum Handling {
    /// No work, with `max_demand` as the guide advises for that.
    Quick,
    QuickWithDefaults,
    /// Each record takes 5 ms, and 200 are handled at once.
    Slow,
}

async fn stage(topic: &Topic, events: u64, order: Order, handling: Handling) -> (u64, Duration) {
    let options = Options::new().brokers(variable("STAGE_KAFKA_BROKERS")).group(unique());
    let options = options.topic(topic.filled(events).await).order(order);
    let progress = Arc::new(Progress::default());
    let shared = progress.clone();
    let pipeline =
        Pipeline::builder("bench").producer(Kafka::new(options)).process(async move |message| {
            shared.began.get_or_init(Instant::now);
            black_box(message.data.payload());
            if handling == Handling::Slow {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            if shared.count.fetch_add(1, Relaxed) + 1 == events {
                shared.done.notify_one();
            }
            Ok(())
        });
    let pipeline = match handling {
        Handling::Quick => pipeline.max_demand(100),
        Handling::QuickWithDefaults => pipeline,
        Handling::Slow => pipeline.concurrency(200),
    };
    let pipeline = pipeline.start().await.unwrap();
    progress.done.notified().await;
    let took = progress.began.get().unwrap().elapsed();
    (pipeline.shutdown().await.unwrap().succeeded, took)
}

async fn rdkafka(events: u64) -> (u64, Duration) {
    let topic = PLAIN.filled(events).await;
    let consumer: StreamConsumer = (config().set("group.id", unique()))
        .set("auto.offset.reset", "earliest")
        .set("auto.commit.interval.ms", "1000")
        .set("fetch.queue.backoff.ms", "10")
        .set("fetch.wait.max.ms", "100")
        .create()
        .unwrap();
    consumer.subscribe(&[topic]).unwrap();
    let (mut count, mut began) = (0, None);
    while count < events {
        black_box(consumer.recv().await.unwrap().payload());
        began.get_or_insert_with(Instant::now);
        count += 1;
    }
    let took = began.unwrap().elapsed();
    tokio::task::spawn_blocking(move || drop(consumer)).await.unwrap();
    (count, took)
}

pub fn drained() -> Workload {
    let run = |handling| move |events| stage(&PLAIN, events, Order::Key, handling);
    let contenders = vec![
        Contender::self_timed("stage", run(Handling::Quick)),
        Contender::self_timed("rdkafka", rdkafka).target(0.75),
        Contender::self_timed("defaults", run(Handling::QuickWithDefaults)),
    ];
    Workload { name: "kafka", events: Some(2_000_000), contenders }
}

pub fn keyed() -> Workload {
    let run = |order| move |events| stage(&KEYED, events, order, Handling::Slow);
    let contenders = vec![
        Contender::self_timed("stage", run(Order::Key)),
        Contender::self_timed("unordered", run(Order::None)).target(0.9),
    ];
    Workload { name: "kafka-keyed", events: Some(100_000), contenders }
}

/// Each round has a new topic. A first record is not timed, as a client's first waits half a second
/// for its producer id.
async fn stage_publish(events: u64) -> (u64, Duration) {
    let options = Options::new().brokers(variable("STAGE_KAFKA_BROKERS"));
    let publisher = kafka::publisher(options.topic(PLAIN.fill(6).await)).unwrap();
    publisher.publish("first").await.unwrap();
    timed(publish(publisher, events)).await
}

async fn rdkafka_publish(events: u64) -> (u64, Duration) {
    let (topic, mut config) = (PLAIN.fill(6).await, config());
    let producer: FutureProducer =
        config.set("enable.idempotence", "true").set("linger.ms", "1").create().unwrap();
    let record = || FutureRecord::<(), _>::to(&topic).payload(&[b'x'; 100]);
    let send = |_| producer.send_result(record()).unwrap().map(|it| _ = it.unwrap().unwrap());
    send(0).await;
    timed(publish_bare(events, send)).await
}

pub fn published() -> Workload {
    let contenders = vec![
        Contender::self_timed("stage", stage_publish),
        Contender::self_timed("rdkafka", rdkafka_publish).target(0.9),
    ];
    Workload { name: "publish-kafka", events: Some(100_000), contenders }
}

use crate::fixtures::*;
use parking_lot::Mutex;
use rdkafka::{
    admin::{AdminOptions, NewPartitions},
    message::{Header, OwnedHeaders},
    producer::{FutureProducer, FutureRecord},
};
use stage_producers::kafka::{Kafka, Options, Order, Start};
use std::{collections::HashMap, sync::Arc, time::SystemTime};
use tokio::sync::Barrier;

#[tokio::test]
async fn every_field_arrives_in_every_compression_and_a_tombstone_is_not_empty() {
    let topic = Topic::new(2).await;
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    let large = Vec::from_iter((0..900_000).map(|n| (n % 251) as u8));
    for (round, codec) in (0..).zip(["none", "gzip", "snappy", "lz4", "zstd"]) {
        let producer: FutureProducer =
            config(&topic.brokers).set("compression.codec", codec).create().unwrap();
        let headers = [("a", Some("1")), ("null", None), ("a", Some("2"))];
        let headers = headers
            .into_iter()
            .fold(OwnedHeaders::new(), |all, (key, value)| all.insert(Header { key, value }));
        let to = || FutureRecord::<[u8], [u8]>::to(&topic.name).partition(1);
        for record in [
            to().key(b"k").payload(&large).headers(headers).timestamp(1_700_000_000_123),
            to().payload(b""),
            to().key(b""),
        ] {
            producer.send(record, WAIT).await.unwrap();
        }
        let got = take(&mut probe, 3).await;
        let [full, empty, tombstone] = &got[..] else { unreachable!() };
        let it = &full.data;
        assert_eq!((it.topic(), it.partition(), it.offset()), (&*topic.name, 1, round * 3));
        assert!(it.key() == Some(b"k") && it.payload() == Some(&large), "{codec}");
        assert_eq!(
            it.timestamp(),
            Some(SystemTime::UNIX_EPOCH + MS * 1_700_000 * 1_000_000 + MS * 123)
        );
        assert_eq!(Vec::from_iter(it.headers().map(|it| it.1.is_some())), [true, false, true]);
        assert_eq!((it.header("a"), it.receive_count()), (Some(&b"2"[..]), 1));
        assert_eq!((empty.data.key(), empty.data.payload()), (None, Some(&[][..])));
        assert_eq!((tombstone.data.key(), tombstone.data.payload()), (Some(&[][..]), None));
        ack_all(got).await;
    }
}

#[tokio::test]
async fn one_partition_keeps_200_workers_busy() {
    for (order, keys) in [(Order::Key, 200), (Order::None, 1)] {
        let (topic, all_at_once) = (Topic::new(1).await, Arc::new(Barrier::new(200)));
        topic.publish_keyed(0..1000, keys).await;
        let pipeline = pipeline(topic.options().order(order)).concurrency(200);
        let pipeline = pipeline.process(async move |_| {
            all_at_once.wait().await;
            Ok(())
        });
        let _pipeline = pipeline.start().await.unwrap();
        topic.until_committed(0, 1000).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn records_succeed_in_their_order_through_failures() {
    for order in [Order::Key, Order::Partition] {
        let (topic, done) =
            (Topic::new(3).await, Arc::new(Mutex::new(HashMap::<_, Vec<_>>::new())));
        topic.publish_keyed(0..3000, 30).await;
        let log = done.clone();
        let pipeline =
            pipeline(topic.options().order(order)).concurrency(16).process(async move |message| {
                let (number, tries) = (number(message), message.deliveries());
                let_pass(u32::from(number % 7 == 0)).await;
                assert_eq!(message.is_redelivered(), tries > 1);
                if number % 97 == 0 && tries < 3 {
                    return Err("not yet".into());
                }
                log.lock()
                    .entry(number % if order == Order::Key { 30 } else { 3 })
                    .or_default()
                    .push(number);
                Ok(())
            });
        let pipeline = pipeline.start().await.unwrap();
        eventually("all succeed", async || pipeline.stats().succeeded == 3000).await;
        let report = pipeline.shutdown().await.unwrap();
        assert_eq!((report.retried, report.failed), (31 * 2, 0));
        assert_eq!(done.lock().values().map(Vec::len).sum::<usize>(), 3000);
        assert!(done.lock().values().all(|numbers| numbers.is_sorted()), "{order:?}");
    }
}

#[tokio::test]
async fn the_latest_start_skips_only_what_was_there_before() {
    let mut topic = Topic::new(2).await;
    topic.publish(0..6).await;
    let options =
        topic.options().start(Start::Latest).property("topic.metadata.refresh.interval.ms", 500);
    let (stage, probe) = probed(Kafka::new(options.clone())).await;
    topic.until_committed(1, 3).await;
    drop(probe);
    stage.shutdown().await.unwrap();

    // The topic gains one partition while nobody reads it, and one while somebody does.
    let mut running = None;
    for (count, new) in [(3, 6..9), (4, 9..13)] {
        let more = NewPartitions::new(&topic.name, count);
        topic
            .admin
            .create_partitions([&more], &AdminOptions::new())
            .await
            .unwrap()
            .remove(0)
            .unwrap();
        topic.partitions = count as i32;
        topic.until_partitions(topic.partitions).await;
        topic.publish(new.clone()).await;
        if running.is_none() {
            running = Some(probed(Kafka::new(options.clone())).await);
        }
        let got = take(&mut running.as_mut().unwrap().1, new.len()).await;
        assert!(new.clone().all(|number| numbers(&got).contains(&number)), "{:?}", numbers(&got));
        ack_all(got).await;
    }
}

#[tokio::test]
async fn a_pattern_reads_new_topics_from_their_beginning_and_never_its_own_dead_letters() {
    for protocol in ["classic", "consumer"] {
        read_by_pattern(protocol).await;
    }
}

async fn read_by_pattern(protocol: &str) {
    let first = Topic::new(1).await;
    let named =
        async |suffix| Topic::at(&first.brokers, &format!("{}.{suffix}", first.name), 1, &[]).await;
    let dead = named("dead").await;
    let options = (Options::new().brokers(&first.brokers).group(&first.name).pattern(&first.name))
        .start(Start::Latest)
        .dead_letter_topic(&dead.name)
        .commit_interval(WAIT * 60)
        .property("group.protocol", protocol)
        .property("topic.metadata.refresh.interval.ms", 500);
    let (stage, mut probe) = probed(Kafka::new(options)).await;
    first.until_committed(0, 0).await;
    dead.publish(7..8).await;
    let second = named("new").await;
    second.publish(0..2).await;
    assert_eq!(numbers(&take(&mut probe, 2).await), [0, 1]);
    eventually("both are in the stats", async || stage.stats().partitions.len() >= 2).await;
    let topics = Vec::from_iter(stage.stats().partitions.into_iter().map(|it| it.topic));
    assert_eq!(topics, [first.name, second.name]);
}

#[tokio::test]
async fn a_backlog_of_records_of_any_size_comes_whole_and_in_order() {
    use stage_producers::{kafka, publish::Outgoing};
    let (topic, mut random) = (Topic::new(1).await, fastrand::Rng::with_seed(1));
    let sent = Vec::from_iter((0..5000_u32).map(|number| {
        let size = random.choice([0, 1, 100, 100, 100, 3000, 9000]).unwrap();
        let message = Outgoing::new(vec![number as u8; size]).with_key(number.to_string());
        (0..random.u8(..3))
            .fold(message, |it, n| it.with_header(format!("é{n}"), number.to_be_bytes()))
    }));
    let results = kafka::publisher(topic.options()).unwrap().publish_many(&sent).await;
    results.into_iter().for_each(Result::unwrap);
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    for sent in sent.chunks(500) {
        let got = take(&mut probe, 500).await;
        let copies = got.iter().map(|it| Outgoing::from(&it.data));
        assert!(copies.zip(sent).all(|(it, sent)| {
            (it.key(), it.body()) == (sent.key(), sent.body()) && it.headers().eq(sent.headers())
        }));
        ack_all(got).await;
    }
    topic.until_committed(0, 5000).await;
}

//! Dead letters, from the producer's `dead_letter_topic` and from a publisher.

use crate::fixtures::*;
use rdkafka::{
    admin::{AdminOptions, AlterConfig, ResourceSpecifier},
    message::{Header, OwnedHeaders},
    producer::FutureRecord,
};
use stage_core::{DeadLetter, DeadLetters, Failure, Status};
use stage_producers::kafka::{self, Delivery, Kafka, Order};
use std::io::Read;

async fn small_topic() -> Topic {
    Topic::at(&variable("STAGE_KAFKA_BROKERS"), &unique(), 1, &[("max.message.bytes", "1000")])
        .await
}

fn noise(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(7);
    (0..length).map(|_| random.u8(..)).collect()
}

fn headers(letter: &Delivery) -> String {
    let show = |(name, value): (&str, Option<&[u8]>)| match value {
        Some(value) => format!("{name}={}", str::from_utf8(value).unwrap()),
        None => name.to_owned(),
    };
    Vec::from_iter(letter.headers().map(show)).join(" ")
}

/// A topic of 1,000 bytes takes the first whole, the second compressed, and the third only bare.
fn bodies() -> [Vec<u8>; 3] {
    [b"small".into(), vec![b'x'; 5000], noise(880)]
}

fn assert_whole_compressed_and_bare(mut letters: Vec<Delivery>) {
    letters.sort_by_key(|letter| letter.key().map(Vec::from));
    let [whole, compressed, bare] = &letters[..] else { panic!("{letters:?}") };
    let mut unpacked = Vec::new();
    flate2::read::GzDecoder::new(compressed.body()).read_to_end(&mut unpacked).unwrap();
    assert_eq!([whole.body(), &unpacked, bare.body()], bodies());
    assert_eq!(
        (whole.header("stage-encoding"), header(compressed, "stage-encoding")),
        (None, "gzip")
    );
    assert!([whole, compressed].iter().all(|it| header(it, "stage-reason").ends_with("bad")));
    assert_eq!(headers(bare), "");
}

#[tokio::test]
async fn a_record_whose_letter_is_refused_is_named_and_is_passed_only_once_that_is_written() {
    let (topic, dead, payload) = (Topic::new(1).await, small_topic().await, noise(2000));
    topic
        .producer
        .send(FutureRecord::to(&topic.name).key("k").payload(&payload), WAIT)
        .await
        .unwrap();
    topic.publish(1..3).await;
    let pipeline =
        pipeline(topic.options().dead_letter_topic(&dead.name)).process(async |message| {
            if message.data.offset() == 0 { Err(Failure::permanent("bad")) } else { Ok(()) }
        });
    let (pipeline, name) = (pipeline.start().await.unwrap(), &topic.name);
    let is_named = |it: &String| it.contains(&format!("{name}/0@0")) && it.contains("too large");
    eventually("the status shows it", async || pipeline.health().problems.iter().any(is_named))
        .await;
    eventually("the rest is noted", async || {
        topic.commit_of(0).await == Some((0, "stage/1:0,1,2".into()))
    })
    .await;

    let roomier =
        AlterConfig::new(ResourceSpecifier::Topic(&dead.name)).set("max.message.bytes", "9000");
    dead.admin.alter_configs([&roomier], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
    topic.until_committed(0, 3).await;
    assert_eq!(
        (pipeline.stats().sources[0].status, pipeline.stats().received),
        (Status::Running, 3)
    );
    assert_eq!(dead.records().await.len(), 1);
}

#[tokio::test]
async fn a_dead_letter_is_the_record_with_its_origin_and_reason() {
    let (topic, dead) = (Topic::new(1).await, Topic::new(1).await);
    let own = [("tenant", Some("a")), ("null", None), ("stage-reason", Some("of an earlier time"))];
    let own = (own.into_iter())
        .fold(OwnedHeaders::new(), |all, (key, value)| all.insert(Header { key, value }));
    let record = FutureRecord::to(&topic.name).key("k").payload("body").timestamp(1234);
    topic.producer.send(record.headers(own), WAIT).await.unwrap();
    let options = topic.options().dead_letter_topic(&dead.name).order(Order::None);
    let pipeline = pipeline(options).process(async |_| Ok(()));
    let pipeline = pipeline.then("check", async |message| match message.deliveries() {
        ..3 => Err::<(), _>("not now".into()),
        _ => Err(Failure::permanent("no such\naccount")),
    });
    let (_pipeline, name) = (pipeline.start().await.unwrap(), &topic.name);
    topic.until_committed(0, 1).await;
    let letter = dead.records().await.remove(0);
    assert_eq!((letter.key(), letter.body()), (Some(&b"k"[..]), &b"body"[..]));
    assert_eq!(
        headers(&letter),
        format!(
            "tenant=a null stage-reason=step `check`: no such account stage-step=check \
             stage-origin={name}/0@0 stage-deliveries=3 stage-topic={name} stage-partition=0 \
             stage-offset=0 stage-timestamp=1234 stage-group={name}"
        )
    );
}

#[tokio::test]
async fn a_letter_that_the_dead_letter_topic_refuses_is_compressed_and_then_loses_our_headers() {
    let (topic, dead) = (Topic::new(1).await, small_topic().await);
    for (key, body) in ["0", "1", "2"].into_iter().zip(bodies()) {
        topic
            .producer
            .send(FutureRecord::to(&topic.name).key(key).payload(&body), WAIT)
            .await
            .unwrap();
    }
    let (_stage, mut probe) =
        probed(Kafka::new(topic.options().dead_letter_topic(&dead.name))).await;
    for mut message in take(&mut probe, 3).await {
        message.fail(Failure::permanent("bad")).await.unwrap();
    }
    topic.until_committed(0, 3).await;
    assert_whole_compressed_and_bare(dead.records().await);
}

#[tokio::test]
async fn a_publishers_letter_is_compressed_then_loses_our_headers_and_then_fails_permanently() {
    let dead = small_topic().await;
    let publisher = kafka::publisher(dead.options()).unwrap();
    let why = DeadLetter::new(Failure::permanent("bad"), "orders/0@1", 1);
    for (key, body) in ["0", "1", "2"].into_iter().zip(bodies()) {
        publisher.write(&Delivery::new(body).with_key(key), &why).await.unwrap();
    }
    assert!(publisher.write(&noise(2000), &why).await.unwrap_err().is_permanent());
    assert_whole_compressed_and_bare(dead.records().await);
}

#[tokio::test]
async fn a_publishers_letter_is_the_record_with_our_latest_headers_and_a_short_plain_reason() {
    let dead = Topic::new(1).await;
    let record = Delivery::new("body").with_key("k").with_header("stage-step", "earlier");
    let record = record.with_header("message_id", "81").with_header("tenant", "a");
    let failure = Failure::permanent(format!("a\r\n\0{}", "é".repeat(600))).in_batcher("store");
    let why = DeadLetter::new(failure, "orders/3@1207", 10);
    kafka::publisher(dead.options()).unwrap().write(&record, &why).await.unwrap();
    let letter = dead.records().await.remove(0);
    assert_eq!((letter.key(), letter.body()), (record.key(), record.body()));
    assert_eq!(
        headers(&letter),
        format!(
            "message_id=81 tenant=a stage-reason=batcher `store`: a   {} stage-step=store \
             stage-origin=orders/3@1207 stage-deliveries=10",
            "é".repeat(489)
        )
    );
}

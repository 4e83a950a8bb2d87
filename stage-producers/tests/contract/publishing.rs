use crate::{
    proxy::{Link, Proxied},
    source::*,
    support::*,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use stage_broadway::{Backoff, Batcher, Message, Pipeline, Producer, Retry};
use stage_core::{DeadLetter, DeadLetters, Failure};
use stage_producers::{Record, kafka, publish::Outgoing};
use std::{collections::BTreeSet, io::Read};
use tokio::time::timeout;

/// Reads until each of these numbers has come. Gives them as they first came.
async fn first_arrivals<S: Source>(source: &S, expected: &BTreeSet<usize>) -> Vec<usize> {
    let ((_stage, mut probe), mut arrived) = (probed(source.producer()).await, Vec::new());
    while arrived.len() < expected.len() {
        let got = take(&mut probe, 1).await;
        let number = number::<S>(&got[0]);
        assert!(expected.contains(&number));
        arrived.extend((!arrived.contains(&number)).then_some(number));
        ack_all(got).await;
    }
    arrived
}

pub async fn a_message_that_is_too_large_fails_alone_and_keys_keep_their_order<S: Source>() {
    let source = filled::<S>(0..0).await;
    let message = |number: usize| {
        let size = S::FACTS.server.unwrap().too_large;
        let body = if number == 13 { vec![b'x'; size] } else { number.to_string().into() };
        Outgoing::new(body).with_key(format!("key-{}", number % 12)).with_header("tenant", "a")
    };
    let results = source.publisher().unwrap().publish_many((0..60).map(message)).await;
    let failed = Vec::from_iter(
        results.iter().enumerate().filter_map(|it| Some((it.0, it.1.clone().err()?))),
    );
    assert!(matches!(&failed[..], [(13, failure)] if failure.is_permanent()), "{failed:?}");
    let arrived = first_arrivals(&source, &(0..60).filter(|&it| it != 13).collect()).await;
    // A standard queue of SQS has no order, but its emulator does.
    assert!(
        (0..12).all(|key| arrived.iter().filter(|&it| it % 12 == key).is_sorted()),
        "{arrived:?}"
    );
}

pub async fn an_outage_is_transient_and_a_source_is_acked_only_after_the_confirm<S: Source>() {
    let server = Proxied::start::<S>().await;
    let source = S::open(&server.address, "outage").await;
    let publisher = source.publisher().unwrap();
    publisher.publish("0").await.unwrap();
    for fault in [Link::Cut, Link::Silent] {
        server.set(fault);
        assert!(!publisher.publish("0").await.unwrap_err().is_permanent(), "{fault:?}");
        server.set(Link::Up);
        eventually("it has reconnected", async || publisher.publish("0").await.is_ok()).await;
    }

    server.set(Link::Silent);
    let impatient =
        async || timeout(MS * 1000, publisher.publish("0")).await.is_ok_and(|it| it.is_ok());
    assert!(!impatient().await);
    server.set(Link::Up);
    eventually("it has reconnected for callers who give up before it does", impatient).await;

    server.set(Link::Cut);
    let batcher = Batcher::sink("out", publisher);
    let retry = Retry::attempts(1000).backoff(Backoff::exponential(MS * 50, MS * 200));
    let pipeline =
        Pipeline::builder("test").producer(stage_producers::iter(1..50).map(Message::new));
    let pipeline = pipeline
        .process(async |it| Ok(Outgoing::new(it.data.to_string())))
        .batcher(batcher.retry(retry));
    let pipeline = pipeline.shutdown_timeout(MS * 120_000).start().await.unwrap();
    eventually("it is tried again", async || pipeline.stats().retried > 0).await;
    assert_eq!(pipeline.stats().succeeded, 0);
    server.set(Link::Up);
    assert_eq!(pipeline.join().await.unwrap().succeeded, 49);
    first_arrivals(&source, &(0..50).collect()).await;
}

fn header(record: &impl Record, name: &str) -> Option<String> {
    let value = record.headers().find(|header| header.0 == name)?.1;
    Some(String::from_utf8(value.into()).unwrap())
}

/// A letter's body as it was before it was compressed.
fn unpacked(letter: &impl Record) -> Vec<u8> {
    let gzip = match header(letter, "stage-encoding").as_deref() {
        None => return letter.body().into(),
        Some("gzip") => letter.body().into(),
        Some("gzip+base64") => BASE64_STANDARD.decode(letter.body()).unwrap(),
        Some(other) => panic!("the encoding is {other}"),
    };
    let mut body = Vec::new();
    flate2::read::GzDecoder::new(&gzip[..]).read_to_end(&mut body).unwrap();
    body
}

/// All have one id and one origin. SQS takes neither the last two bodies nor a header beyond ten.
async fn keeps_each_dead_letter<S: Source<Data: Record>>() {
    let source = filled::<S>(0..0).await;
    let too_large = S::FACTS.server.unwrap().too_large;
    let bodies = [b"1".into(), b"2".into(), b"3".into(), vec![0xff, 0], vec![b'x'; too_large]];
    let why = DeadLetter::new(Failure::permanent("bad\r\nrow").in_step("parse"), "orders/3@7", 2);
    for (index, body) in bodies.iter().enumerate() {
        let record = kafka::Delivery::new(body.clone()).with_header("message_id", "81");
        let record = (0..if index == 2 { 8 } else { 1 })
            .fold(record, |record, number| record.with_header(format!("own-{number}"), "a"));
        let record = record.with_header("Nats-Msg-Id", "81");
        source.publisher().unwrap().write(&record, &why).await.unwrap();
    }
    let (_stage, mut probe) = probed(source.producer()).await;
    let letters = take(&mut probe, bodies.len()).await;
    for (index, body) in bodies.iter().enumerate() {
        let letter = &letters.iter().find(|it| unpacked(&it.data) == *body).unwrap().data;
        assert_eq!(
            [header(letter, "own-0").unwrap(), header(letter, "message_id").unwrap()],
            ["a", "81"]
        );
        let ours = ["stage-reason", "stage-step", "stage-origin", "stage-deliveries"];
        let ours = Vec::from_iter(ours.iter().filter_map(|name| header(letter, name)));
        if index == 2 && S::FACTS.needs_text {
            assert_eq!((ours.len(), letter.body()), (0, &b"3"[..]));
        } else {
            assert_eq!(ours, ["step `parse`: bad  row", "parse", "orders/3@7", "2"]);
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_publisher_keeps_each_dead_letter_whatever_its_id_size_or_headers() {
    keeps_each_dead_letter::<crate::kafka::Topic>().await;
    keeps_each_dead_letter::<crate::nats::Stream>().await;
    keeps_each_dead_letter::<crate::rabbitmq::Queue>().await;
    keeps_each_dead_letter::<crate::redis::Stream>().await;
    keeps_each_dead_letter::<crate::sqs::Queue>().await;
}

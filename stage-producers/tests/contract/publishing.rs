use crate::{
    proxy::{Link, Proxied},
    source::*,
    support::*,
};
use stage_broadway::{Backoff, Batch, Batcher, Message, Pipeline, Producer, Retry};
use stage_producers::publish::Outgoing;
use std::collections::BTreeSet;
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
    let batcher = Batcher::new("out", async move |batch: &mut Batch<String>| {
        let results = publisher.publish_many(batch.iter()).await;
        batch.apply(results)
    });
    let retry = Retry::attempts(1000).backoff(Backoff::exponential(MS * 50, MS * 200));
    let pipeline =
        Pipeline::builder("test").producer(stage_producers::iter(1..50).map(Message::new));
    let pipeline =
        pipeline.process(async |it| Ok(it.data.to_string())).batcher(batcher.retry(retry));
    let pipeline = pipeline.shutdown_timeout(MS * 120_000).start().await.unwrap();
    eventually("it is tried again", async || pipeline.stats().retried > 0).await;
    assert_eq!(pipeline.stats().succeeded, 0);
    server.set(Link::Up);
    assert_eq!(pipeline.join().await.unwrap().succeeded, 49);
    first_arrivals(&source, &(0..50).collect()).await;
}

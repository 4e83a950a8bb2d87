//! What needs a broker of the test's own.

use crate::{fixtures::*, options::refusal};
use parking_lot::Mutex;
use stage_core::Status;
use stage_producers::kafka::{Kafka, SaslMechanism};
use std::{collections::BTreeSet, sync::Arc};
use tokio::time::Instant;

#[tokio::test]
async fn tls_and_each_sasl_mechanism_let_in_only_who_is_known() {
    let node = Node::start("kafka", "").await;
    let topic = Topic::at(&node.address("kafka"), "t", 1, &[]).await;
    topic.publish(0..1).await;
    let tls = topic.options().brokers(node.address("kafka-tls"));
    let tls = tls.cert_file(node.dir.join("client.pem")).key_file(node.dir.join("client.key"));
    let error = refusal(tls.clone()).await;
    assert!(error.contains("certificate"), "{error}");
    let mut known = vec![tls.ca_file(node.dir.join("ca.pem"))];
    for mechanism in [SaslMechanism::Plain, SaslMechanism::ScramSha256, SaslMechanism::ScramSha512]
    {
        let sasl = topic
            .options()
            .brokers(node.address("kafka-sasl"))
            .username("stage")
            .sasl_mechanism(mechanism);
        let log = logged(async {
            let error = refusal(sasl.clone().password("s3cret").property("debug", "all")).await;
            assert!(error.contains("Authentication failed"), "{error}");
        });
        assert!(!log.await.contains("s3cret"));
        known.push(sasl.password("stage-secret"));
    }
    for options in known {
        let (_stage, mut probe) = probed(Kafka::new(options.group(unique()))).await;
        assert_eq!(numbers(&take(&mut probe, 1).await), [0]);
    }
}

#[tokio::test]
async fn a_broker_that_is_killed_costs_no_record_and_holds_up_no_stop() {
    let (node, seen) = (Node::start("kafka", "").await, Arc::new(Mutex::new(BTreeSet::new())));
    let topic = Topic::at(&node.address("kafka"), "t", 2, &[]).await;
    topic.publish(0..3000).await;
    let (log, (killed, gate)) = (seen.clone(), tokio::sync::watch::channel(false));
    let working = pipeline(topic.options()).concurrency(4).process(async move |message| {
        gate.clone().wait_for(|&killed| killed || number(message) < 2000).await?;
        Ok(log.lock().insert(number(message)))
    });
    let working = working.start().await.unwrap();
    let patient =
        topic.options().group("stops").property("session.timeout.ms", 200_000).timeout(WAIT * 3);
    let stopping = pipeline(patient.commit_interval(WAIT * 60)).process(async |_| Ok(()));
    let stopping = stopping.shutdown_timeout(MS * 1000).start().await.unwrap();
    let lost = Topic::at(&topic.brokers, "lost", 1, &[]).await;
    lost.publish(0..2).await;
    let (stage, mut probe) =
        probed(Kafka::new(lost.options().property("session.timeout.ms", 3000))).await;
    let mut old = take(&mut probe, 2).await;
    lost.until_committed(0, 0).await;
    eventually("they are under way", async || {
        seen.lock().len() > 200 && stopping.stats().succeeded > 0
    })
    .await;

    node.kill().await;
    killed.send_replace(true);
    // It fails if the assignment is lost by now.
    drop(old[0].ack().await);
    eventually("the status shows it", async || !working.health().ready).await;
    // On this runtime's one thread, a close that blocked would take minutes.
    let began = Instant::now();
    drop(stopping.shutdown().await);
    assert!(began.elapsed() < MS * 15_000);
    eventually("the assignment is lost", async || stage.stats().partitions.is_empty()).await;
    assert!(old[1].ack().await.is_err());

    node.revive().await;
    topic.publish(3000..3100).await;
    eventually("all have come", async || seen.lock().len() == 3100 && working.health().ready).await;
    topic.until_committed(0, 1550).await;
    assert_eq!(
        (numbers(&take(&mut probe, 2).await), lost.committed(0).await),
        (vec![0, 1], Some(0))
    );
    eventually("it is over", async || stage.stats().status == Status::Running).await;
}

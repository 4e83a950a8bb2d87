use crate::fixtures::*;
use rdkafka::{
    admin::{AdminOptions, AlterConfig, ResourceSpecifier},
    message::{Header, OwnedHeaders},
    producer::FutureRecord,
};
use stage_core::{Action, Status};
use stage_producers::kafka::Kafka;
use tokio::time::Instant;

#[tokio::test]
async fn the_commit_stays_at_a_failure_until_it_succeeds_is_dead_lettered_or_is_skipped() {
    for last in [None, Some(Action::Reject), Some(Action::Ack)] {
        let (topic, dead) = (Topic::new(1).await, Topic::new(1).await);
        topic.publish(0..10).await;
        let (_stage, mut probe) =
            probed(Kafka::new(topic.options().dead_letter_topic(&dead.name))).await;
        let mut got = take(&mut probe, 10).await;
        let (mut fifth, began) = (got.remove(5), Instant::now());
        ack_all(got).await;
        for count in 2..5 {
            fifth.fail("no").await.unwrap();
            fifth = take(&mut probe, 1).await.remove(0);
            assert_eq!((number(&fifth), fifth.data.receive_count()), (5, count));
        }
        // A lower bound, which no load on the machine can break.
        assert!(began.elapsed() >= MS * (50 + 100 + 200));
        let expected = Some((5, "stage/1:5,1,4".into()));
        eventually("the rest is noted", async || topic.commit_of(0).await == expected).await;
        match last {
            Some(action) => {
                fifth.on_failure(action);
                fifth.fail("no").await.unwrap();
            }
            None => fifth.ack().await.unwrap(),
        }
        topic.until_committed(0, 10).await;
    }
}

#[tokio::test]
async fn a_dropped_or_delayed_record_comes_again_ahead_of_its_key() {
    let topic = Topic::new(1).await;
    topic.publish_keyed(0..2, 2).await;
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    let (mut got, began) = (take(&mut probe, 2).await, Instant::now());
    got[0].on_failure(Action::RequeueAfter(MS * 5000));
    got[0].fail("later").await.unwrap();
    drop(got);
    topic.publish_keyed(2..4, 2).await;
    let odd = take(&mut probe, 2).await;
    assert_eq!((numbers(&odd), numbers(&take(&mut probe, 2).await)), (vec![1, 3], vec![0, 2]));
    assert!(began.elapsed() >= MS * 5000);
}

#[tokio::test]
async fn a_dead_letter_has_its_origin_and_reason_and_is_passed_only_once_it_is_written() {
    let topic = Topic::new(1).await;
    let dead = Topic::at(&topic.brokers, &unique(), 1, &[("max.message.bytes", "1000")]).await;
    let (payload, header) = ("x".repeat(2000), Header { key: "tenant", value: Some("a") });
    let record = FutureRecord::to(&topic.name).key("k").payload(&payload).timestamp(1234);
    topic.producer.send(record.headers(OwnedHeaders::new().insert(header)), WAIT).await.unwrap();
    topic.publish(1..3).await;
    let options = topic.options().dead_letter_topic(&dead.name).on_failure(Action::Reject);
    let pipeline = pipeline(options).process(async |message| {
        if message.data.offset() == 0 { Err("no such account".into()) } else { Ok(()) }
    });
    let pipeline = pipeline.start().await.unwrap();
    let is_named = || {
        pipeline
            .health()
            .problems
            .iter()
            .any(|it| it.contains("offset 0") && it.contains("too large"))
    };
    eventually("the status shows it", async || is_named()).await;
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
    let (_stage, mut probe) = probed(Kafka::new(dead.options())).await;
    let letter = take(&mut probe, 1).await.remove(0).data;
    assert_eq!((letter.key(), letter.payload()), (Some(&b"k"[..]), Some(payload.as_bytes())));
    let headers = letter
        .headers()
        .map(|(name, it)| format!("{name}={}", str::from_utf8(it.unwrap()).unwrap()));
    let name = &topic.name;
    assert_eq!(
        Vec::from_iter(headers).join(" "),
        format!(
            "tenant=a stage-topic={name} stage-partition=0 stage-offset=0 stage-timestamp=1234 \
             stage-group={name} stage-reason=no such account"
        )
    );
}

#[tokio::test]
async fn a_reject_with_no_dead_letter_topic_is_an_error_and_loses_nothing() {
    let topic = Topic::new(1).await;
    topic.publish(0..1).await;
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    let mut message = take(&mut probe, 1).await.remove(0);
    message.on_failure(Action::Reject);
    assert!(message.fail("no").await.unwrap_err().to_string().contains("`dead_letter_topic`"));
    assert_eq!(numbers(&take(&mut probe, 1).await), [0]);
}

use crate::fixtures::*;
use stage_core::{Failure, Sink};
use stage_producers::{
    kafka::{self, Kafka, Options},
    publish::Outgoing,
};

#[tokio::test]
async fn keys_headers_and_tombstones_arrive_and_a_key_has_the_partition_that_java_gives_it() {
    let topic = Topic::new(7).await;
    let publisher =
        kafka::publisher(Options::new().brokers(&topic.brokers).topic(&topic.name)).unwrap();
    let sent =
        [Outgoing::new("").with_key("foobar").with_header("a", "b"), Outgoing::tombstone("foobar")];
    assert!(publisher.publish_many(&sent).await.iter().all(Result::is_ok));
    publisher.publish(Outgoing::new("1").with_key("foobar").with_id("id")).await.unwrap();
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    let got = take(&mut probe, 3).await;
    assert_eq!(Vec::from_iter(got[..2].iter().map(|it| Outgoing::from(&it.data))), sent);
    assert_eq!(got[2].data.header("message_id"), Some(&b"id"[..]));
    // Java's murmur2 of that key is -790332482.
    assert!(got.iter().all(|it| it.data.partition() == (-790_332_482 & 0x7fff_ffff) % 7));
}

#[tokio::test]
async fn a_record_that_its_topic_refuses_fails_alone_and_its_key_ends_in_order() {
    let topic =
        Topic::at(&variable("STAGE_KAFKA_BROKERS"), &unique(), 1, &[("max.message.bytes", "2000")])
            .await;
    let options = topic.options().timeout(MS * 8000).property("batch.num.messages", 4);
    let message = |number: usize| match Outgoing::new(number.to_string()).with_key("k") {
        it if number == 2 => it.with_header("large", vec![0; 3000]),
        it if number == 9 => it.with_destination("nowhere"),
        it if number == 10 => it.with_destination("no\0where"),
        it => it,
    };
    let results = kafka::publisher(options).unwrap().publish_many((0..12).map(message)).await;
    let failed = results
        .iter()
        .enumerate()
        .filter_map(|it| Some((it.0, it.1.as_ref().err()?.is_permanent())));
    assert_eq!(Vec::from_iter(failed), [(2, true), (9, true), (10, true)], "{results:?}");

    topic.publish(99..100).await;
    let ((_stage, mut probe), mut arrived) =
        (probed(Kafka::new(topic.options())).await, Vec::new());
    while arrived.last() != Some(&99) {
        let got = take(&mut probe, 1).await;
        arrived.extend(numbers(&got));
        ack_all(got).await;
    }
    assert!(arrived.ends_with(&[0, 1, 3, 4, 5, 6, 7, 8, 11, 99]), "{arrived:?}");
}

#[tokio::test]
async fn a_failure_to_publish_converts_to_anyhow_and_stays_permanent() -> anyhow::Result<()> {
    let topic = Topic::new(1).await;
    let publisher = kafka::publisher(topic.options())?;
    let publish = async |message: Outgoing| -> anyhow::Result<()> {
        publisher.publish(message).await?;
        Ok(())
    };
    publish(Outgoing::json(&["a", "b"])?).await?;
    assert_eq!(topic.records().await[0].body(), br#"["a","b"]"#);
    let error = publish(Outgoing::new("").with_destination("no where")).await.unwrap_err();
    assert!(error.to_string().contains("`destination`") && Failure::from(error).is_permanent());
    Ok(())
}

#[tokio::test]
async fn as_a_sink_it_fails_only_the_records_that_are_not_written() {
    let topic = Topic::new(1).await;
    let sent = [Outgoing::new("0"), Outgoing::new("1").with_destination("no where"), "2".into()];
    let failed = kafka::publisher(topic.options()).unwrap().write(&sent).await.unwrap();
    assert!(matches!(&failed[..], [(1, failure)] if failure.is_permanent()), "{failed:?}");
    assert_eq!(Vec::from_iter(topic.records().await.iter().map(|it| it.body()[0])), b"02");
}

#[test]
fn a_publisher_needs_one_topic_and_shows_no_secret() {
    let options = Options::new().brokers("127.0.0.1:1").username("u").password("s3cret");
    for options in [options.clone(), options.clone().topic("a").topic("b"), options.topic("a b")] {
        let error = kafka::publisher(options).unwrap_err().to_string();
        assert!(error.contains("`topics`") && !error.contains("s3cret"), "{error}");
    }
}

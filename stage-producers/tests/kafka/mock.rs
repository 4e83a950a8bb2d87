//! Errors that a real broker does not give on request.

use crate::fixtures::*;
use rdkafka::{
    mocking::MockCluster,
    producer::DefaultProducerContext,
    types::{RDKafkaApiKey, RDKafkaRespErr::*},
};
use stage_core::Action;
use stage_producers::kafka::Kafka;

/// Its topic has three records.
async fn cluster() -> (MockCluster<'static, DefaultProducerContext>, Topic) {
    openssl_sys::init();
    let mock = MockCluster::new(1).unwrap();
    mock.create_topic("t", 1, 1).unwrap();
    let topic = Topic::existing(&mock.bootstrap_servers(), "t", 1);
    topic.publish(0..3).await;
    (mock, topic)
}

#[tokio::test]
async fn the_last_commit_gets_past_refused_metadata_and_a_rebalance() {
    for (errors, metadata) in [
        (&[RD_KAFKA_RESP_ERR_OFFSET_METADATA_TOO_LARGE][..], ""),
        (&[RD_KAFKA_RESP_ERR_REBALANCE_IN_PROGRESS; 3], "stage/1:1,1,1"),
    ] {
        let (mock, topic) = cluster().await;
        mock.request_errors(RDKafkaApiKey::OffsetCommit, errors);
        let (stage, mut probe) = probed(Kafka::new(topic.options().commit_interval(WAIT))).await;
        let got = take(&mut probe, 3).await;
        drop(probe);
        ack_all(got.into_iter().filter(|it| number(it) != 1)).await;
        stage.shutdown().await.unwrap();
        assert_eq!(topic.commit_of(0).await, Some((1, metadata.into())));
    }
}

#[tokio::test]
async fn nothing_is_committed_for_an_assignment_that_is_lost() {
    let (mock, topic) = cluster().await;
    let options = topic.options().commit_interval(WAIT * 60).property("session.timeout.ms", 6000);
    let (_stage, mut probe) = probed(Kafka::new(options)).await;
    let mut got = take(&mut probe, 3).await;
    let last = got.pop().unwrap();
    ack_all(got).await;
    mock.request_errors(RDKafkaApiKey::Heartbeat, &[RD_KAFKA_RESP_ERR_ILLEGAL_GENERATION]);
    assert_eq!(numbers(&take(&mut probe, 3).await), [0, 1, 2]);
    assert!(last.is_lost() && topic.committed(0).await.is_none());
}

#[tokio::test]
async fn dead_letters_are_written_after_an_error_that_ends_their_client() {
    let (mock, topic) = cluster().await;
    mock.create_topic("dead", 1, 1).unwrap();
    mock.request_errors(RDKafkaApiKey::Produce, &[RD_KAFKA_RESP_ERR_OUT_OF_ORDER_SEQUENCE_NUMBER]);
    let options = topic.options().dead_letter_topic("dead").on_failure(Action::Reject);
    let (stage, mut probe) = probed(Kafka::new(options)).await;
    take(&mut probe, 1).await[0].fail("no").await.unwrap();
    topic.until_committed(0, 1).await;
    assert!(stage.stats().last_error.unwrap().contains("cannot be dead-lettered"));
}

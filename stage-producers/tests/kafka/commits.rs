use crate::fixtures::*;
use rdkafka::{
    Offset,
    admin::AdminOptions,
    producer::{FutureProducer, FutureRecord, Producer},
};
use stage_core::Status;
use stage_producers::kafka::{Kafka, Order};

#[tokio::test]
async fn a_restart_behind_slow_records_repeats_only_those() {
    let topic = Topic::new(1).await;
    topic.publish(0..5000).await;
    // A stop commits, with no help from the timer.
    let options = topic.options().commit_interval(WAIT * 60);
    for (expected, slow) in [(5000, &[5, 6, 4000][..]), (3, &[6]), (1, &[])] {
        let (stage, mut probe) = probed(Kafka::new(options.clone())).await;
        let got = take(&mut probe, expected).await;
        probe.ask(1);
        assert!(probe.receive(1, MS * 500).await.unwrap().is_empty());
        drop(probe);
        ack_all(got.into_iter().filter(|it| !slow.contains(&number(it)))).await;
        stage.shutdown().await.unwrap();
        assert_eq!(topic.committed(0).await, Some(slow.first().map_or(5000, |&it| it as i64)));
    }
}

#[tokio::test]
async fn metadata_of_another_client_or_offset_skips_nothing() {
    for metadata in ["{\"finished\":[3]}", "stage/1:1,2,2", "stage/9:2,1,1", "stage/1:2,zz"] {
        let topic = Topic::new(1).await;
        topic.publish(0..6).await;
        topic.commit(2, metadata);
        let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
        assert_eq!(numbers(&take(&mut probe, 4).await), [2, 3, 4, 5], "{metadata}");
    }
}

#[tokio::test]
async fn transactions_leave_gaps_that_are_passed_and_aborted_records_do_not_come() {
    let topic = Topic::new(1).await;
    let writer: FutureProducer =
        config(&topic.brokers).set("transactional.id", unique()).create().unwrap();
    writer.init_transactions(WAIT).unwrap();
    for (range, commits) in
        [(0..10, false), (10..11, true), (11..110, false), (110..112, true), (112..115, false)]
    {
        writer.begin_transaction().unwrap();
        for payload in range.map(|number| number.to_string()) {
            writer.send_result(FutureRecord::<(), _>::to(&topic.name).payload(&payload)).unwrap();
        }
        writer.flush(WAIT).unwrap();
        if commits { writer.commit_transaction(WAIT) } else { writer.abort_transaction(WAIT) }
            .unwrap();
    }
    let (stage, mut probe) = probed(Kafka::new(topic.options())).await;
    let mut got = take(&mut probe, 3).await;
    assert_eq!(numbers(&got), [10, 110, 111]);
    probe.ask(1);
    let oldest = got.remove(0);
    ack_all(got).await;
    topic.until_committed(0, oldest.data.offset()).await;
    let stats = || stage.stats().partitions.remove(0);
    eventually("the lag is known", async || stats().lag == Some(120 - 11)).await;
    assert!(stats().oldest_unsettled.is_some());
    ack_all([oldest]).await;
    topic.until_committed(0, 120).await;
    eventually("the lag is 0", async || stats().lag == Some(0)).await;
    assert_eq!((stats().offset, stats().oldest_unsettled), (Some(120), None));
    probe.expect_silence().await;
}

#[tokio::test]
async fn an_offset_out_of_range_is_named_and_reading_goes_on_at_the_oldest_record() {
    for (committed, metadata) in [(2, "none"), (50, "stage/1:32,1,4")] {
        let topic = Topic::new(1).await;
        topic.publish(0..10).await;
        topic.commit(committed, metadata);
        let before = topic.list(0, Offset::Offset(7));
        topic.admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
        let (stage, mut probe) = probed(Kafka::new(topic.options())).await;
        let got = take(&mut probe, 3).await;
        assert_eq!(numbers(&got), [7, 8, 9]);
        topic.until_committed(0, 7).await;
        eventually("it is named", async || {
            stage.stats().last_error.is_some_and(|it| it.contains("out of range"))
        })
        .await;
        ack_all(got).await;
        topic.publish(10..60).await;
        assert_eq!(numbers(&take(&mut probe, 50).await), Vec::from_iter(10..60));
        eventually("it is over", async || stage.stats().status == Status::Running).await;
    }
}

#[tokio::test]
async fn an_offset_out_of_range_is_corrected_before_any_record_is_read() {
    let run = async |committed, start| {
        let topic = Topic::new(1).await;
        topic.publish(0..10).await;
        topic.commit(committed, "none");
        let before = topic.list(0, Offset::Offset(start));
        topic.admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
        let (stage, _probe) = probed(Kafka::new(topic.options())).await;
        topic.until_committed(0, start).await;
        let lag = Some(10 - start as u64);
        eventually("the lag is right", async || stage.stats().partitions[0].lag == lag).await;
    };
    tokio::join!(run(2, 10), run(50, 10), run(2, 7), run(50, 7));
}

#[tokio::test]
async fn a_stuck_partition_is_paused_in_the_client_and_goes_on_with_no_gap_or_repeat() {
    for is_revoked in [false, true] {
        let topic = Topic::new(1).await;
        topic.publish(0..20_000).await;
        let options = topic.options().max_ahead(100).revoke_timeout(MS * 100);
        let options = options.property("partition.assignment.strategy", "range");
        let log = logged_at(tracing::Level::DEBUG, async {
            let verbose = options.clone().property("debug", "topic");
            let (stage, mut probe) = probed(Kafka::new(verbose)).await;
            let mut got = take(&mut probe, 100).await;
            eventually("it is blocked", async || {
                stage.stats().partitions.first().is_some_and(|it| it.blocked)
            })
            .await;
            let_pass(5000).await;
            if is_revoked {
                let (other, other_probe) = probed(Kafka::new(options.clone())).await;
                eventually("it is revoked", async || got[0].is_lost()).await;
                drop(other_probe);
                other.shutdown().await.unwrap();
                got = take(&mut probe, 100).await;
            }
            for start in (0..19_900).step_by(100) {
                assert_eq!(numbers(&got), Vec::from_iter(start..start + 100));
                ack_all(got).await;
                got = take(&mut probe, 100).await;
            }
        });
        assert!(log.await.contains("Application pausing 1 partition"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_that_never_finishes_holds_up_only_its_partition_and_health_names_it() {
    // Behind it, records either finish or wait for it.
    for (order, most_read) in [(Order::Key, 3 + 500), (Order::Partition, 3 + 100)] {
        let topic = Topic::new(2).await;
        topic.publish(0..10_000).await;
        let options = topic.options().order(order).max_ahead(500);
        let pipeline = pipeline(options).concurrency(4).process(async |message| {
            if number(message) == 6 {
                std::future::pending::<()>().await;
            }
            Ok(())
        });
        let pipeline = pipeline.start().await.unwrap();
        topic.until_committed(1, 5000).await;
        let named = format!("partition 0 of {} waits for offset 3", topic.name);
        eventually("health names it", async || {
            pipeline.health().problems.iter().any(|it| it.ends_with(&named))
        })
        .await;
        eventually("the lag is known", async || {
            pipeline.stats().sources[0].partitions[0].lag == Some(4997)
        })
        .await;
        assert_eq!(
            (pipeline.stats().received, topic.committed(0).await),
            (5000 + most_read, Some(3))
        );
    }
}

use crate::fixtures::*;
use parking_lot::Mutex;
use stage_producers::kafka::{Kafka, Options};
use std::sync::Arc;
use tokio::sync::watch;

fn protocols(topic: &Topic) -> [Options; 3] {
    let new = Options::new().brokers(&topic.brokers).group(unique()).topic(&topic.name);
    [
        topic.options().group(unique()).property("partition.assignment.strategy", "range"),
        topic.options().group(unique()),
        new.property("group.protocol", "consumer"),
    ]
}

#[tokio::test]
async fn a_second_member_takes_its_share_at_once_and_nothing_is_repeated() {
    let topic = Topic::new(4).await;
    topic.publish(0..10_000).await;
    for options in protocols(&topic) {
        let (seen, (hurry, is_hurried)) = (Arc::new(Mutex::new(Vec::new())), watch::channel(false));
        let member = async || {
            let (log, is_hurried) = (seen.clone(), is_hurried.clone());
            let pipeline = pipeline(options.clone()).concurrency(2).max_in_flight(10_000);
            let pipeline = pipeline.process(async move |message| {
                let millis = if *is_hurried.borrow() { 0 } else { 20 };
                let_pass(millis).await;
                log.lock().push(number(message));
                Ok(())
            });
            pipeline.concurrency(8).start().await.unwrap()
        };
        let log = logged(async {
            let first = member().await;
            eventually("all are queued", async || first.stats().received == 10_000).await;
            let second = member().await;
            eventually("the second is at work", async || second.stats().succeeded > 0).await;
            hurry.send_replace(true);
            eventually("all are done", async || seen.lock().len() >= 10_000).await;
            tracing::info!("both stop");
            let (second, first) = tokio::join!(second.shutdown(), first.shutdown());
            assert!(first.unwrap().released > 0 && second.unwrap().released == 0);
        });
        let log = log.await;
        seen.lock().sort();
        assert!(seen.lock().iter().copied().eq(0..10_000), "{options:?}");
        let (running, _) = log.split_once("both stop").unwrap();
        assert_eq!(running.matches("partitions are revoked").count(), 1, "{log}");
        assert!(!log.contains("are lost") && !log.contains("WARN"), "{log}");
    }
}

#[tokio::test]
async fn a_record_that_finishes_after_its_partition_has_been_away_is_ignored() {
    let topic = Topic::new(2).await;
    topic.publish(0..2).await;
    let options = topic.options().revoke_timeout(MS * 300);
    let (_first, mut probe) = probed(Kafka::new(options.clone())).await;
    let mut old = take(&mut probe, 2).await;

    let (second, mut other) = probed(Kafka::new(options)).await;
    topic.publish(2..4).await;
    let got = take(&mut other, 2).await;
    let moved = got[0].data.partition();
    ack_all(got).await;
    drop(other);
    second.shutdown().await.unwrap();
    assert_eq!(topic.committed(moved).await, Some(2));

    topic.publish(4..6).await;
    let new = take(&mut probe, 3).await;
    assert!(new.iter().any(|it| (it.data.partition(), it.data.offset()) == (moved, 2)));
    old.sort_by_key(|it| it.data.partition() != moved);
    assert!(old[0].is_lost() && old[0].ack().await.is_err() && old[1].ack().await.is_ok());
    topic.until_committed(1 - moved, 1).await;
    assert_eq!(topic.commit_of(moved).await, Some((2, String::new())));
}

#[tokio::test]
async fn a_running_record_that_finishes_within_the_deadline_is_committed() {
    let topic = Topic::new(2).await;
    topic.publish(0..2).await;
    let (_first, mut probe) = probed(Kafka::new(topic.options().revoke_timeout(WAIT))).await;
    let running = take(&mut probe, 2).await;
    let (_second, mut other) = probed(Kafka::new(topic.options())).await;
    eventually("one is being revoked", async || running.iter().any(|it| it.is_lost())).await;
    let_pass(1000).await;
    ack_all(running).await;
    topic.publish(2..4).await;
    assert_eq!(take(&mut other, 1).await[0].data.offset(), 1);
}

#[tokio::test]
async fn neither_a_lack_of_demand_nor_a_pause_costs_the_membership() {
    let run = async |is_paused| {
        let topic = Topic::new(2).await;
        topic.publish(0..2).await;
        let options = topic
            .options()
            .property("max.poll.interval.ms", 3000)
            .property("session.timeout.ms", 3000);
        let options = options.property("partition.assignment.strategy", "range");
        let (stage, mut probe) = probed(Kafka::new(options.clone())).await;
        let held = take(&mut probe, 2).await;
        if is_paused {
            stage.pause();
            probe.ask(100);
        }
        topic.publish(2..50).await;
        let_pass(9000).await;
        assert!(held.iter().all(|it| !it.is_lost()) && stage.stats().last_error.is_none());
        ack_all(held).await;
        topic.until_committed(0, 1).await;

        let (other, other_probe) = probed(Kafka::new(options)).await;
        eventually("it has one", async || other.stats().partitions.len() == 1).await;
        drop(other_probe);
        other.shutdown().await.unwrap();
        eventually("both are back", async || stage.stats().partitions.len() == 2).await;
        let_pass(1000).await;
        assert_eq!(stage.stats().emitted, 2);
        stage.resume();
        let mut rest = numbers(&take(&mut probe, 48).await);
        rest.sort();
        assert_eq!(rest, Vec::from_iter(2..50));
    };
    tokio::join!(run(true), run(false));
}

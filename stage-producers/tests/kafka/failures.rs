use crate::fixtures::*;
use parking_lot::Mutex;
use stage_broadway::{Batch, Batcher, Pipeline};
use stage_core::{Action, Failure, FailurePolicy, Producer};
use stage_producers::kafka::{Delivery, Kafka, Options};
use std::sync::Arc;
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
            assert_eq!(fifth.deliveries(), count);
            assert_eq!(fifth.origin(), Some(format!("{}/0@5", topic.name)));
        }
        // A lower bound, which no load on the machine can break. Jitter takes up to half.
        assert!(began.elapsed() >= MS * (50 + 100 + 200) / 2);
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
async fn a_reject_with_no_dead_letter_topic_is_an_error_and_loses_nothing() {
    let topic = Topic::new(1).await;
    topic.publish(0..1).await;
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    let mut message = take(&mut probe, 1).await.remove(0);
    message.on_failure(Action::Reject);
    assert!(message.fail("no").await.unwrap_err().to_string().contains("`dead_letter_topic`"));
    assert_eq!(numbers(&take(&mut probe, 1).await), [0]);
}

#[test]
fn only_a_dead_letter_topic_is_a_place() {
    let policy = |options: Options| Kafka::new(options.max_failures(3)).failure_policy();
    let expected = FailurePolicy::new().max_failures(3);
    assert_eq!(policy(Options::new()), expected.has_dead_letters(false));
    assert_eq!(policy(Options::new().dead_letter_topic("dead")), expected);
}

const BAD: usize = 307;

/// 1,000 records of 20 keys go to a store that refuses any batch with the bad one.
async fn store(
    topic: &Topic,
    options: Options,
    refusal: Failure,
) -> (Pipeline<Delivery>, Arc<Mutex<Vec<usize>>>) {
    topic.publish_keyed(0..1000, 20).await;
    let stored = Arc::new(Mutex::new(Vec::new()));
    let table = stored.clone();
    let store = Batcher::new("store", async move |batch: &mut Batch<usize>| {
        if batch.contains(&BAD) {
            return Err(refusal.clone());
        }
        table.lock().extend(batch.iter());
        Ok(())
    });
    let pipeline = pipeline(options).process(async |message| Ok(number(message))).batcher(store);
    (pipeline.start().await.unwrap(), stored)
}

fn assert_stored_in_order(stored: &[usize], is_expected: impl Fn(&usize) -> bool) {
    for key in 0..20 {
        let of_key = Vec::from_iter(stored.iter().copied().filter(|it| it % 20 == key));
        assert_eq!(of_key, Vec::from_iter((key..1000).step_by(20).filter(&is_expected)));
    }
}

#[tokio::test]
async fn a_row_that_the_store_always_refuses_becomes_the_only_dead_letter() {
    let run = async |refusal| {
        let (topic, dead) = (Topic::new(1).await, Topic::new(1).await);
        let options = topic.options().dead_letter_topic(&dead.name);
        let (_pipeline, stored) = store(&topic, options, refusal).await;
        topic.until_committed(0, 1000).await;
        assert_stored_in_order(&stored.lock(), |&it| it != BAD);
        let [letter] = &dead.records().await[..] else { panic!("there is not one letter") };
        assert_eq!((letter.body(), header(letter, "stage-step")), (&b"307"[..], "store"));
    };
    tokio::join!(run(Failure::permanent("a check is violated")), run("a check is violated".into()));
}

#[tokio::test]
async fn with_no_dead_letter_place_a_refused_row_holds_up_only_its_key_until_it_is_skipped() {
    let run = async |refusal| {
        let topic = Topic::new(1).await;
        let (pipeline, stored) = store(&topic, topic.options(), refusal).await;
        let origin = format!("{}/0@{BAD}", topic.name);
        let is_free = |it: &usize| *it < BAD || it % 20 != BAD % 20;
        let free = (0..1000).filter(is_free).count();
        eventually("the other keys are stored", async || stored.lock().len() >= free).await;
        let is_named = || pipeline.health().problems.iter().any(|it| it.contains(&origin));
        eventually("health names it", async || is_named()).await;
        topic.until_committed(0, BAD as i64).await;
        assert_stored_in_order(&stored.lock(), is_free);

        pipeline.skip(&origin);
        topic.until_committed(0, 1000).await;
        assert_stored_in_order(&stored.lock(), |&it| it != BAD);
    };
    tokio::join!(run(Failure::permanent("a check is violated")), run("a check is violated".into()));
}

use crate::fixtures::*;
use stage_broadway::Pipeline;
use stage_core::{BackoffKind, Failure};
use tokio::time::Instant;

#[tokio::test]
async fn delays_grow_until_the_limit_makes_a_dead_letter_that_names_its_origin() {
    let stream = Stream::filled(7..8).await;
    let dead = format!("{}-dead", stream.key);
    let options = stream.options().requeue_min(MS * 150).max_deliveries(3);
    let (_stage, mut probe) = probed(Redis::new(options.dead_letter_stream(&dead))).await;
    let (mut failed_at, mut id) = (Instant::now(), String::new());
    for (count, delay) in [(1, 0), (2, 75), (3, 150)] {
        let mut message = take(&mut probe, 1).await.remove(0);
        assert!(message.data.receive_count() == count && failed_at.elapsed() >= MS * delay);
        (failed_at, id) = (Instant::now(), message.data.id());
        message.fail("no").await.unwrap();
    }
    let expected = [
        ("body", "7"),
        ("stage-stream", &stream.key),
        ("stage-id", &id),
        ("stage-group", &GROUP.replace(char::is_control, " ")),
        ("stage-origin", &format!("{}@{id}", stream.key)),
        ("stage-step", ""),
        ("stage-deliveries", "3"),
        ("stage-reason", "it has reached `max_deliveries`, which is 3"),
    ];
    assert_eq!(stream.entries(&dead).await, [expected.map(|it| (it.0.into(), it.1.into())).into()]);
    assert_eq!(stream.pending().await, []);
}

#[tokio::test]
async fn a_delay_outlasts_its_process_and_the_lease() {
    let stream = Stream::filled(0..2).await;
    let options = stream.options().claim_after(MS * 500);
    let (stage, mut probe) = probed(Redis::new(options.clone())).await;
    let (got, began) = (take(&mut probe, 2).await, Instant::now());
    for (mut message, delay) in got.into_iter().zip([std::time::Duration::MAX, MS * 2000]) {
        message.on_failure(Action::RequeueAfter(delay));
        message.fail("later").await.unwrap();
    }
    drop(probe);
    stage.shutdown().await.unwrap();
    let (_stage, mut probe) = probed(Redis::new(options)).await;
    let again = take(&mut probe, 1).await;
    assert!(began.elapsed() >= MS * 2000);
    assert_eq!((number(&again[0]), again[0].data.receive_count()), (1, 2));
}

#[tokio::test]
async fn an_entry_stays_until_its_dead_letter_can_be_written() {
    let stream = Stream::filled(0..1).await;
    let dead = format!("{}-dead", stream.key);
    let options = stream.options().requeue_min(MS * 10).on_failure(Action::Reject);
    let (stage, mut probe) = probed(Redis::new(options.dead_letter_stream(&dead))).await;
    stream.call::<()>(cmd("SET").arg(&[&dead, "no stream"])).await;
    let error = take(&mut probe, 1).await[0].fail("bad").await.unwrap_err();
    assert!(error.to_string().contains("WRONGTYPE"), "{error}");
    let mut again = take(&mut probe, 1).await;
    assert_eq!(stage.stats().status, Status::Recovering);
    stream.call::<()>(cmd("DEL").arg(&dead)).await;
    again[0].fail("ü".repeat(5000)).await.unwrap();
    assert_eq!(stream.entries(&dead).await[0]["stage-reason"], "ü".repeat(500));
    assert_eq!((stream.pending().await, stage.stats().status), (vec![], Status::Running));
}

#[tokio::test]
async fn an_ack_made_while_the_server_is_down_arrives_after_its_restart() {
    let node = Node::start("redis", "").await;
    let stream = Stream::at(format!("redis://{}", node.address("redis")));
    stream.add(0..2).await;
    let (stage, mut probe) = probed(Redis::new(stream.options())).await;
    let mut held = take(&mut probe, 2).await;
    node.kill().await;
    held[0].ack().await.unwrap();
    eventually("it shows", async || stage.stats().status == Status::Recovering).await;
    node.revive().await;
    eventually("it is over", async || stage.stats().status == Status::Running).await;
    let pending = Vec::from_iter(stream.pending().await.into_iter().map(|it| it.0));
    assert_eq!(pending, [held[1].data.id()]);
}

#[tokio::test]
async fn a_requeue_waits_out_a_failover() {
    let node = Node::start("redis", "").await;
    let stream = Stream::at(format!("redis://{}", node.address("redis")));
    stream.add(0..1).await;
    let (stage, mut probe) = probed(Redis::new(stream.options().requeue_min(MS))).await;
    let mut held = take(&mut probe, 1).await;
    let primary = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = primary.local_addr().unwrap().port();
    stream.call::<()>(cmd("REPLICAOF").arg("127.0.0.1").arg(port)).await;
    let (requeued, ()) = tokio::join!(held[0].fail("no"), async {
        eventually("it shows", async || stage.stats().status == Status::Recovering).await;
        stream.call::<()>(cmd("REPLICAOF").arg("NO").arg("ONE")).await;
    });
    requeued.unwrap();
    assert_eq!(take(&mut probe, 1).await[0].data.receive_count(), 2);
    assert_eq!(stage.stats().status, Status::Running);
}

/// The workers take far longer over the failing entries than their delay, so some are always due.
#[tokio::test]
async fn retries_that_are_always_due_do_not_starve_new_entries() {
    for max_in_flight in [1, 20] {
        let stream = Stream::filled(0..350).await;
        let options = stream.options().requeue_max(MS).max_failures(u32::MAX);
        let pipeline = Pipeline::builder("test").producer(Redis::new(options));
        let pipeline = pipeline.max_in_flight(max_in_flight).process(async |message| {
            if number(message) < 300 {
                let_pass(1).await;
                return Err("no".into());
            }
            Ok(())
        });
        let pipeline = pipeline.start().await.unwrap();
        eventually("the good ones are done", async || pipeline.stats().succeeded == 50).await;
        stream.add(350..400).await;
        eventually("so are later ones", async || pipeline.stats().succeeded == 100).await;
    }
}

#[tokio::test]
async fn released_entries_come_before_new_ones_and_retries_take_turns_with_those() {
    let stream = Stream::filled(0..9).await;
    let (_stage, mut probe) = probed(Redis::new(stream.options().prefetch(0))).await;
    for mut message in take(&mut probe, 6).await {
        message.on_failure(Action::RequeueAfter(std::time::Duration::ZERO));
        if number(&message) < 3 { message.fail("no").await } else { message.release().await }
            .unwrap();
    }
    let mut got = take(&mut probe, 3).await;
    assert_eq!(numbers(&got), [3, 4, 5]);
    got.extend(take(&mut probe, 4).await);
    assert_eq!(numbers(&got[3..]), [0, 1, 6, 7]);
}

#[tokio::test]
async fn max_deliveries_is_how_often_a_pipeline_tries_an_entry_beside_successes() {
    let stream = Stream::filled(0..1).await;
    let dead = format!("{}-dead", stream.key);
    let options = stream.options().max_deliveries(2).dead_letter_stream(&dead);
    let pipeline = Pipeline::builder("test").producer(Redis::new(options.requeue_min(MS * 500)));
    let pipeline = pipeline.process(async |message| match number(message) {
        0 => Err(Failure::from("bad")),
        _ => Ok(()),
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("it is a dead letter", async || {
        stream.add(1..2).await;
        !stream.entries(&dead).await.is_empty()
    })
    .await;
    let report = pipeline.shutdown().await.unwrap();
    assert!(report.failed == 1 && (1..9).contains(&report.retried), "{report:?}");
    assert!(stream.entries(&dead).await[0]["stage-reason"].contains("bad"));
}

#[tokio::test]
async fn a_back_off_of_the_kind_stop_still_ends_a_pipeline() {
    let node = Node::start("redis", "").await;
    let stream = Stream::at(format!("redis://{}", node.address("redis")));
    let producer = Redis::new(stream.options().backoff_type(BackoffKind::Stop));
    let pipeline = Pipeline::builder("test").producer(producer).process(async |_| Ok(()));
    let pipeline = pipeline.start().await.unwrap();
    node.kill().await;
    assert!(tokio::time::timeout(MS * 60_000, pipeline.join()).await.unwrap().is_err());
}

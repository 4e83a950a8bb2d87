use crate::{fixtures::*, proxy::Proxy};
use parking_lot::Mutex;
use stage_core::{Action, Outcome, Settlement};
use stage_producers::rabbitmq::RabbitMq;
use std::sync::Arc;
use tokio::time::Instant;

#[tokio::test]
async fn each_action_ends_where_it_should_on_classic_and_quorum_queues() {
    // The action, how often the message is then delivered, and whether it is dead-lettered.
    let cases = [
        (Action::Ack, 1, false),
        (Action::Reject, 1, true),
        (Action::Requeue, 3, false),
        (Action::RequeueOnce, 2, true),
        (Action::RequeueAfter(MS * 300), 3, false),
    ];
    let run = async |kind, succeeds, per_message, (action, deliveries, dead): (_, u64, bool)| {
        let dead_letters = TestQueue::new().await;
        let arguments = [
            ("x-queue-type", kind),
            ("x-dead-letter-exchange", ""),
            ("x-dead-letter-routing-key", &dead_letters.name),
        ];
        let queue = TestQueue::with(&url(), &arguments).await;
        queue.publish(7..8).await;
        let options = queue.options();
        let options =
            if per_message { options } else { options.on_success(action).on_failure(action) };
        let pipeline = pipeline(options).process(async move |message| {
            let third = message.data.delivery_tag == 3;
            if per_message || third {
                message.on_success(if third { Action::Ack } else { action });
                message.on_failure(if third { Action::Ack } else { action });
            }
            if succeeds { Ok(()) } else { Err("no".into()) }
        });
        let pipeline = pipeline.start().await.unwrap();
        eventually("it was delivered", async || pipeline.stats().received == deliveries).await;
        assert_eq!(pipeline.shutdown().await.unwrap().received, deliveries);
        dead_letters.until_ready(dead.into()).await;
        assert!(queue.drain().await.is_empty(), "{action:?} on {kind}");
    };
    for (kind, succeeds, per_message) in [
        ("classic", true, false),
        ("classic", true, true),
        ("quorum", false, false),
        ("quorum", false, true),
    ] {
        futures::future::join_all(cases.map(|case| run(kind, succeeds, per_message, case))).await;
    }
}

#[tokio::test]
async fn by_default_a_failure_comes_again_but_is_held_back_first() {
    for (kind, holds) in [("classic", 250 + 250), ("quorum", 250 + 500)] {
        let queue = TestQueue::with(&url(), &[("x-queue-type", kind)]).await;
        queue.publish(0..1).await;
        let options = queue.options().requeue_min(MS * 500).requeue_max(MS * 1000);
        let (_stage, mut probe) = probed(RabbitMq::new(options)).await;
        let (mut message, began) = (take(&mut probe, 1).await.remove(0), Instant::now());
        for _ in 0..2 {
            message.fail("no").await.unwrap();
            message = take(&mut probe, 1).await.remove(0);
        }
        // A lower bound, which no load on the machine can break.
        assert!(message.is_redelivered() && began.elapsed() >= MS * holds);
    }
}

#[tokio::test]
async fn a_run_shares_an_ack_that_never_crosses_or_waits_for_an_open_tag() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    queue.publish(0..9).await;

    let (_stage, mut probe) =
        probed(RabbitMq::new(queue.options().merge(proxy.options()).on_failure(Action::Reject)))
            .await;
    let mut messages: Vec<_> = take(&mut probe, 9).await.into_iter().map(Some).collect();
    let mut settle = async |tags: &[usize], outcome: Outcome, frames: usize| {
        let mut settlement = Settlement::new();
        tags.iter().for_each(|tag| {
            drop(settlement.add(messages[tag - 1].take().unwrap(), outcome.clone()))
        });
        settlement.send().await.unwrap();
        eventually("the frames are sent", async || proxy.settlements().len() == frames).await;
    };
    settle(&[2, 1, 3, 5], Outcome::Succeeded, 2).await;
    settle(&[4], Outcome::Failed("no".into()), 3).await;
    settle(&[6], Outcome::Released, 4).await;
    settle(&[7, 8, 9], Outcome::Succeeded, 5).await;
    assert_eq!(proxy.settlements(), [(80, 3, 1), (80, 5, 0), (90, 4, 0), (120, 6, 2), (80, 9, 1)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stop_under_load_loses_nothing_and_repeats_nothing() {
    let (queue, seen) = (TestQueue::new().await, Arc::new(Mutex::new(Vec::new())));
    queue.publish(0..3000).await;
    while seen.lock().len() < 3000 {
        let (log, enough) = (seen.clone(), (3000 - seen.lock().len() as u64).min(400));
        let pipeline = pipeline(queue.options()).concurrency(16).process(async move |message| {
            tokio::time::sleep(MS * fastrand::u32(0..3)).await;
            log.lock().push((number(message), message.is_redelivered()));
            Ok(())
        });
        let pipeline = pipeline.start().await.unwrap();
        eventually("some are done", async || pipeline.stats().succeeded >= enough).await;
        let report = pipeline.shutdown().await.unwrap();
        assert_eq!((report.succeeded, report.ack_failures), (report.received, 0));
    }
    seen.lock().sort();
    assert!(seen.lock().iter().map(|it| it.0).eq(0..3000));
    assert!(queue.drain().await.is_empty());
}

#[tokio::test]
async fn a_stop_sends_a_requeue_that_is_being_held_back() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    queue.publish(0..1).await;
    let options =
        queue.options().merge(proxy.options()).on_success(Action::RequeueAfter(MS * 3_600_000));
    let pipeline = pipeline(options).process(async |_| Ok(())).start().await.unwrap();
    eventually("it is handled", async || pipeline.stats().succeeded == 1).await;
    assert!(!pipeline.shutdown().await.unwrap().deadline_reached);
    assert_eq!(proxy.settlements(), [(90, 1, 1)]);
    queue.until_ready(1).await;
}

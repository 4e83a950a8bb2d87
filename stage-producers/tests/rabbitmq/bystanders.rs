//! A quorum queue counts every return of a message, so none may go back for another's sake.

use crate::fixtures::*;
use parking_lot::Mutex;
use stage_core::Keep;
use stage_producers::rabbitmq::{Consume, RabbitMq};
use std::sync::Arc;

#[tokio::test]
async fn a_failure_returns_no_other_message_of_its_key() {
    let ((queue, dead), tries) = (TestQueue::limited().await, Arc::new(Mutex::new([0; 40])));
    queue.publish(0..40).await;
    let seen = tries.clone();
    let pipeline = pipeline(queue.options()).ordered_by(|_| 0).process(async move |message| {
        let tries = &mut seen.lock()[number(message)];
        *tries += 1;
        if number(message) < 5 && *tries < 3 { Err("the database is down".into()) } else { Ok(()) }
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("all succeed", async || pipeline.stats().succeeded == 40).await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((report.received, report.released), (40, 0));
    assert!(dead.drain().await.is_empty());
}

#[tokio::test]
async fn a_small_buffer_lowers_the_prefetch_and_returns_nothing() {
    for (prefetch, keep) in [(0, Keep::First), (300, Keep::Last)] {
        let (queue, dead) = TestQueue::limited().await;
        queue.publish(0..600).await;
        let (open, gate) = tokio::sync::watch::channel(false);
        let options = queue.options().prefetch_count(prefetch).buffer_size(10).buffer_keep(keep);
        let pipeline = pipeline(options).concurrency(2).process(async move |message| {
            gate.clone().wait_for(|&it| it).await?;
            assert!(!message.is_redelivered());
            Ok(())
        });
        let pipeline = pipeline.max_in_flight(20).max_waiting(0).start().await.unwrap();
        queue.until_ready(600 - 10 - 20).await;
        open.send_replace(true);
        eventually("all succeed", async || pipeline.stats().succeeded == 600).await;
        assert_eq!(pipeline.shutdown().await.unwrap().received, 600);
        assert!(dead.drain().await.is_empty());
    }
}

#[tokio::test]
async fn a_consumer_can_hold_more_than_the_buffer_but_not_more_than_the_prefetch() {
    for consume in [Consume::new(), Consume::new().consumer_tag("c")] {
        let queue = TestQueue::new().await;
        queue.publish(0..30).await;
        let options = queue.options().prefetch_count(20).buffer_size(3).consume(consume);
        let (stage, mut probe) = probed(RabbitMq::new(options)).await;
        queue.until_ready(27).await;
        let held = take(&mut probe, 20).await;
        assert_eq!(numbers(&held), Vec::from_iter(0..20));
        probe.ask(10);
        let_pass(500).await;
        assert_eq!((queue.state().await.message_count(), stage.stats().discarded), (10, 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stop_returns_nothing_whether_the_prefetch_is_used_up_or_not() {
    let (queue, _dead) = TestQueue::limited().await;
    queue.publish(0..2000).await;
    for prefetch in [20, 20, 20, 5000] {
        let pipeline = pipeline(queue.options().prefetch_count(prefetch)).concurrency(40);
        let pipeline = pipeline.process(async |message| {
            let_pass(2).await;
            assert!(!message.is_redelivered());
            Ok(())
        });
        let pipeline = pipeline.start().await.unwrap();
        eventually("some are done", async || pipeline.stats().received > 100).await;
        assert_eq!(pipeline.shutdown().await.unwrap().failed, 0);
    }
    assert!(queue.drain().await.is_empty());
}

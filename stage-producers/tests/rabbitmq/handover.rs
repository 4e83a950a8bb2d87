//! Queues whose consumers work one at a time.

use crate::{fixtures::*, options::refusal};
use stage_core::{BackoffKind, Status};
use stage_producers::rabbitmq::{Consume, Declare, RabbitMq};

#[tokio::test]
async fn the_next_consumer_begins_only_when_this_one_has_finished() {
    let run = async |kind, is_declared, published| {
        let arguments = [("x-queue-type", kind), ("x-single-active-consumer", "true")];
        let queue = TestQueue::with(&url(), &arguments).await;
        let declare = Declare::new().durable(true).argument("x-queue-type", kind);
        let declared = queue.options().declare(declare.argument("x-single-active-consumer", true));
        let options = if is_declared { declared } else { queue.options() };
        let (open, gate) = tokio::sync::watch::channel(false);
        let first = pipeline(options.clone().prefetch_count(5))
            .process(async move |_| Ok(gate.clone().wait_for(|&it| it).await.is_ok()));
        let first = first.start().await.unwrap();
        let (_next, mut next) = probed(RabbitMq::new(options)).await;
        queue.publish(0..published).await;
        let held = published.min(5);
        eventually("it is at work", async || first.stats().in_flight == held).await;

        next.ask(1);
        first.pause();
        assert!(next.receive(1, MS * 500).await.unwrap().is_empty(), "in a pause on {kind}");
        first.stop();
        let_pass(1500).await;
        queue.publish(published..20).await;
        assert!(next.receive(1, MS * 500).await.unwrap().is_empty(), "in a stop on {kind}");
        open.send_replace(true);
        let done = first.join().await.unwrap().succeeded as usize;
        assert!(done >= held);
        assert_eq!(numbers(&take(&mut next, 20 - done).await), Vec::from_iter(done..20), "{kind}");
    };
    for kind in ["classic", "quorum"] {
        tokio::join!(
            run(kind, true, 10),
            run(kind, false, 10),
            run(kind, true, 2),
            run(kind, false, 2)
        );
    }
}

#[tokio::test]
async fn what_the_deadline_cuts_off_is_not_overtaken_and_what_was_finished_is_acked() {
    let queue = TestQueue::with(&url(), &[("x-single-active-consumer", "true")]).await;
    let first =
        pipeline(queue.options().prefetch_count(5)).concurrency(1).process(async |message| {
            let_pass(if number(message) < 2 { 300 } else { u32::MAX }).await;
            Ok(())
        });
    let first = first.shutdown_timeout(MS * 3000).start().await.unwrap();
    let (_next, mut next) = probed(RabbitMq::new(queue.options())).await;
    queue.publish(0..20).await;
    eventually("it is at work", async || first.stats().received >= 5).await;
    assert!(first.shutdown().await.unwrap().deadline_reached);
    assert_eq!(numbers(&take(&mut next, 18).await), Vec::from_iter(2..20));
}

#[tokio::test]
async fn a_second_exclusive_consumer_stands_by_and_takes_over() {
    let queue = TestQueue::new().await;
    let options = queue.options().consume(Consume::new().exclusive(true));
    let (first, mut probe) = probed(RabbitMq::new(options.clone())).await;
    let (second, mut standby) = probed(RabbitMq::new(options.clone())).await;
    assert!(refusal(options.backoff_type(BackoffKind::Stop)).await.contains("exclusive use"));
    queue.publish(0..1).await;
    let held = take(&mut probe, 1).await;
    first.stop();
    let_pass(1000).await;
    assert_eq!((second.stats().status, queue.state().await.consumer_count()), (Status::Running, 1));
    standby.ask(1);
    standby.expect_silence().await;
    ack_all(held).await;
    drop(probe);
    first.join().await.unwrap();
    queue.publish(1..2).await;
    assert_eq!(numbers(&standby.receive(1, MS * 60_000).await.unwrap()), [1]);
}

#[tokio::test]
async fn a_consumer_that_holds_more_than_its_buffer_stays_the_active_one() {
    let queue = TestQueue::with(&url(), &[("x-single-active-consumer", "true")]).await;
    let declare = Declare::new().passive(true).argument("x-single-active-consumer", true);
    let options = queue.options().declare(declare).prefetch_count(20).buffer_size(3);
    let (_first, mut probe) = probed(RabbitMq::new(options.clone())).await;
    let (_next, _next_probe) = probed(RabbitMq::new(options)).await;
    queue.publish(0..30).await;
    assert_eq!(numbers(&take(&mut probe, 20).await), Vec::from_iter(0..20));
}

#[tokio::test]
async fn a_queue_that_ignores_the_exclusive_flag_is_named() {
    for (kind, is_declared, consumers, warnings) in
        [("quorum", true, 1, 1), ("quorum", false, 2, 1), ("classic", false, 2, 0)]
    {
        let queue = TestQueue::with(&url(), &[("x-queue-type", kind)]).await;
        let options = queue.options().consume(Consume::new().exclusive(true));
        let declare = Declare::new().durable(true).argument("x-queue-type", kind);
        let options = if is_declared { options.declare(declare) } else { options };
        let log = logged(async {
            let mut started = Vec::new();
            for _ in 0..consumers {
                started.push(probed(RabbitMq::new(options.clone())).await);
            }
        });
        let log = log.await;
        assert_eq!(log.matches("ignores `consume.exclusive`").count(), warnings, "{log}");
    }
}

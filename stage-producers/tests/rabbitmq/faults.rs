use crate::{
    fixtures::*,
    options::refusal,
    proxy::{Link, Proxy, frame},
};
use stage_core::{BackoffKind, Status};
use stage_producers::rabbitmq::{Connection, Consume, Options, RabbitMq};
use std::sync::atomic::{AtomicUsize, Ordering};

#[tokio::test]
async fn an_old_tag_1_never_settles_the_new_tag_1() {
    for fault in [Link::Cut, Link::Swallowed] {
        let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
        queue.publish(0..3).await;
        let (stage, mut probe) =
            probed(RabbitMq::new(queue.options().merge(proxy.options()))).await;
        let mut old = take(&mut probe, 1).await.remove(0);
        probe.expect_silence().await;
        proxy.set(fault);
        eventually("the loss is noticed", async || stage.stats().lost_leases == 2).await;
        if fault == Link::Cut {
            proxy.set(Link::Up);
        }
        let new = take(&mut probe, 3).await;
        assert_eq!((old.data.delivery_tag, new[0].data.delivery_tag), (1, 1));
        assert!(old.is_lost() && old.ack().await.is_err() && !new[0].is_lost());
        drop((new, probe));
        stage.shutdown().await.unwrap();
        queue.until_ready(3).await;
        assert!(proxy.settlements().iter().all(|frame| frame.0 != 80));
    }
}

#[tokio::test]
async fn a_pipeline_counts_lost_messages_and_starts_none_of_them() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    queue.publish(0..20).await;
    let (open, gate) = tokio::sync::watch::channel(false);
    let pipeline = pipeline(queue.options().merge(proxy.options())).concurrency(1);
    let pipeline =
        pipeline.process(async move |_| Ok(gate.clone().wait_for(|&it| it).await.is_ok()));
    let pipeline = pipeline.start().await.unwrap();
    eventually("the budget is full", async || pipeline.stats().in_flight == 10).await;
    queue.until_ready(0).await;
    proxy.set(Link::Cut);
    eventually("the status shows it", async || !pipeline.health().ready).await;
    open.send_replace(true);
    eventually("all are settled", async || pipeline.stats().in_flight == 0).await;
    let stats = pipeline.stats();
    assert_eq!((stats.succeeded, stats.released), (1, 9));
    assert!((10..=20).contains(&stats.lost_leases));
    proxy.set(Link::Up);
    eventually("all come again", async || pipeline.stats().succeeded == 21).await;
    assert!(pipeline.health().ready);
}

#[tokio::test]
async fn a_loss_is_noticed_while_paused() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    queue.publish(0..1).await;
    let (stage, mut probe) = probed(RabbitMq::new(queue.options().merge(proxy.options()))).await;
    let held = take(&mut probe, 1).await;
    stage.pause();
    probe.expect_silence().await;
    proxy.set(Link::Cut);
    eventually("the lease is lost", async || held[0].is_lost()).await;
}

#[tokio::test]
async fn an_unreachable_broker_is_waited_for_unless_the_back_off_is_stop() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    let options = queue.options().merge(proxy.options());
    proxy.set(Link::Cut);
    assert!(refusal(options.clone().backoff_type(BackoffKind::Stop)).await.contains("127.0.0.1"));
    for kind in [BackoffKind::Random, BackoffKind::Exponential] {
        let (stage, _probe) = probed(RabbitMq::new(options.clone().backoff_type(kind))).await;
        assert_eq!(stage.stats().status, Status::Recovering);
        stage.shutdown().await.unwrap();
    }
    let (stage, _probe) = probed(RabbitMq::new(options.clone())).await;
    proxy.set(Link::Up);
    eventually("it recovers", async || stage.stats().status == Status::Running).await;

    let giving_up = pipeline(options.backoff_type(BackoffKind::Stop)).process(async |_| Ok(()));
    let giving_up = giving_up.start().await.unwrap();
    proxy.set(Link::Cut);
    assert!(giving_up.join().await.unwrap_err().to_string().contains("RabbitMQ at"));
}

#[tokio::test]
async fn a_silent_node_times_out_and_the_next_uri_is_tried() {
    let (queue, silent) =
        (TestQueue::new().await, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let first = format!("amqp://{}?connection_timeout=200", silent.local_addr().unwrap());
    let short =
        Connection::new().uri(format!("amqp://{}", silent.local_addr().unwrap())).timeout(MS * 100);
    let alone = queue.options().connection(short).backoff_type(BackoffKind::Stop);
    assert!(refusal(alone).await.contains("within 100ms"));
    let both = queue.options().connection(Connection::new().uri(first).uri(url()));
    let (stage, _probe) = probed(RabbitMq::new(both)).await;
    assert_eq!((stage.stats().status, queue.state().await.consumer_count()), (Status::Running, 1));
}

#[tokio::test]
async fn merge_options_can_move_a_producer_on_its_next_connect() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    let (first, connects) = (proxy.options(), AtomicUsize::new(0));
    let merge = move |_| {
        if connects.fetch_add(1, Ordering::SeqCst) == 0 { first.clone() } else { Options::new() }
    };
    let (stage, mut probe) = probed(RabbitMq::new(queue.options()).merge_options(merge)).await;
    proxy.set(Link::Cut);
    eventually("the loss is noticed", async || stage.stats().last_error.is_some()).await;
    queue.publish(0..1).await;
    assert_eq!(number(&take(&mut probe, 1).await[0]), 0);
}

#[tokio::test]
async fn a_deleted_queue_is_consumed_again_once_it_is_back() {
    let queue = TestQueue::new().await;
    let (stage, mut probe) = probed(RabbitMq::new(queue.options())).await;
    queue.delete().await;
    eventually("it is missed", async || {
        stage.stats().last_error.is_some_and(|it| it.contains("NOT_FOUND"))
    })
    .await;
    queue.declare(&[]).await;
    queue.publish(0..1).await;
    assert_eq!(number(&take(&mut probe, 1).await[0]), 0);
}

#[tokio::test]
async fn a_declared_queue_that_is_deleted_is_declared_again_and_what_was_prefetched_is_handled() {
    let queue = TestQueue::new().await;
    let declare = stage_producers::rabbitmq::Declare::new().durable(true);
    let (_stage, mut probe) = probed(RabbitMq::new(queue.options().declare(declare))).await;
    queue.publish(7..8).await;
    queue.until_ready(0).await;
    queue.delete().await;
    let_pass(500).await;
    let held = take(&mut probe, 1).await;
    assert_eq!(numbers(&held), [7]);
    ack_all(held).await;
    probe.ask(1);
    eventually("a message gets through", async || {
        queue.publish(1..2).await;
        !probe.receive(1, MS * 50).await.unwrap().is_empty()
    })
    .await;
}

/// RabbitMQ 4.3 does this at its `consumer_timeout`. Here the cancel is the proxy's, so the broker
/// keeps the consumer and its messages until the channel is closed.
#[tokio::test]
async fn a_consumer_that_the_broker_cancels_is_not_left_behind() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    queue.publish(0..2).await;
    let options = queue.options().merge(proxy.options()).consume(Consume::new().consumer_tag("c"));
    let (stage, mut probe) = probed(RabbitMq::new(options)).await;
    let old = take(&mut probe, 2).await;
    proxy.inject(&frame(1, 1, &[0, 60, 0, 30, 1, b'c', 1]));
    let new = take(&mut probe, 2).await;
    assert_eq!(numbers(&new), [0, 1]);
    assert!(old[0].is_lost() && new[0].is_redelivered());
    assert_eq!((queue.state().await.consumer_count(), stage.stats().last_error), (1, None));
}

#[tokio::test]
async fn a_stop_waits_for_a_reply_that_is_behind_deliveries_on_a_slow_link() {
    let (queue, proxy) = (TestQueue::new().await, Proxy::start(&url()).await);
    let patience = Options::new().connection(Connection::new().timeout(MS * 1000));
    let pipeline = pipeline(queue.options().merge(proxy.options()).merge(patience));
    let pipeline = pipeline.process(async |message| {
        assert!(!message.is_redelivered());
        Ok(())
    });
    let pipeline = pipeline.shutdown_timeout(MS * 120_000).start().await.unwrap();
    proxy.throttle();
    for _ in 0..8 {
        queue.publish_to("", &queue.name, "x".repeat(50_000), Default::default()).await.unwrap();
    }
    queue.until_ready(0).await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((report.succeeded, report.ack_failures), (8, 0));
    assert!(queue.drain().await.is_empty());
}

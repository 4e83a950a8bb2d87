use crate::{
    fixtures::*,
    proxy::{Link, Proxy},
};
use stage_producers::rabbitmq::{Declare, RabbitMq, lapin::options::QueueDeclareOptions};

#[tokio::test]
async fn a_pause_lets_no_queue_expire() {
    let run = async |(kind, before): (_, usize)| {
        let queue = TestQueue::with(&url(), &[("x-queue-type", kind), ("x-expires", "3000")]).await;
        let (stage, mut probe) = probed(RabbitMq::new(queue.options().prefetch_count(2))).await;
        queue.publish(0..before).await;
        stage.pause();
        // A quorum queue looks for its expiry only every five seconds.
        let_pass(9000).await;
        queue.publish(before..5).await;
        stage.resume();
        for expected in 0..5 {
            let got = take(&mut probe, 1).await;
            assert_eq!((number(&got[0]), got[0].is_redelivered()), (expected, false), "{kind}");
            ack_all(got).await;
        }
    };
    let cases = [("classic", 0), ("classic", 4), ("quorum", 0), ("quorum", 4)];
    futures::future::join_all(cases.map(run)).await;
}

#[tokio::test]
async fn a_pause_does_not_delete_an_auto_delete_queue() {
    for is_declared in [true, false] {
        let queue = TestQueue::undeclared(&url(), &unique()).await;
        let flags = QueueDeclareOptions { durable: true, auto_delete: true, ..Default::default() };
        let name = queue.name.as_str().into();
        queue.channel.queue_declare(name, flags, Default::default()).await.unwrap();
        let declared = queue.options().declare(Declare::new().durable(true).auto_delete(true));
        let options = if is_declared { declared } else { queue.options() };
        let (stage, mut probe) = probed(RabbitMq::new(options)).await;
        stage.pause();
        let_pass(300).await;
        queue.publish(0..1).await;
        stage.resume();
        assert_eq!(number(&take(&mut probe, 1).await[0]), 0);
    }
}

#[tokio::test]
async fn a_pause_still_settles_and_leaves_new_messages_to_others() {
    for kind in ["classic", "quorum"] {
        let queue = TestQueue::with(&url(), &[("x-queue-type", kind)]).await;
        queue.publish(0..1).await;
        let (stage, mut probe) = probed(RabbitMq::new(queue.options())).await;
        let first = take(&mut probe, 1).await;
        stage.pause();
        ack_all(first).await;
        let (other_stage, mut other) = probed(RabbitMq::new(queue.options())).await;
        let_pass(3000).await;
        queue.publish(1..20).await;
        ack_all(take(&mut other, 19).await).await;
        other_stage.shutdown().await.unwrap();

        queue.publish(20..30).await;
        queue.until_ready(9).await;
        stage.resume();
        assert_eq!(numbers(&take(&mut probe, 10).await), Vec::from_iter(20..30));
    }
}

#[tokio::test]
async fn pausing_and_resuming_adds_nothing_to_the_prefetch() {
    for (kind, taken) in [("classic", 0), ("classic", 10), ("quorum", 4)] {
        let queue = TestQueue::with(&url(), &[("x-queue-type", kind)]).await;
        queue.publish(0..100).await;
        let (stage, mut probe) = probed(RabbitMq::new(queue.options().prefetch_count(10))).await;
        let _held = take(&mut probe, taken).await;
        queue.until_ready(90).await;
        for _ in 0..5 {
            let_pass(100).await;
            stage.pause();
            let_pass(100).await;
            stage.resume();
        }
        assert_eq!(queue.state().await.message_count(), 90);
    }
}

#[tokio::test]
async fn a_long_pause_hands_back_what_was_prefetched_only_if_another_can_take_it() {
    let run = async |has_other| {
        let queue = TestQueue::with(&url(), &[("x-single-active-consumer", "true")]).await;
        queue.publish(0..20).await;
        let (stage, mut probe) = probed(RabbitMq::new(queue.options().prefetch_count(10))).await;
        queue.until_ready(10).await;
        stage.pause();
        if has_other {
            let (_other, mut other) = probed(RabbitMq::new(queue.options())).await;
            assert_eq!(numbers(&take(&mut other, 20).await), Vec::from_iter(0..20));
        } else {
            let_pass(11_000).await;
            stage.resume();
            assert!(take(&mut probe, 10).await.iter().all(|it| !it.is_redelivered()));
        }
    };
    tokio::join!(run(true), run(false));
}

#[tokio::test]
async fn a_pause_that_acks_all_it_holds_adds_nothing_to_the_prefetch() {
    let queue = TestQueue::new().await;
    queue.publish(0..100).await;
    let (stage, mut probe) = probed(RabbitMq::new(queue.options().prefetch_count(1))).await;
    let held = take(&mut probe, 1).await;
    stage.pause();
    let_pass(200).await;
    ack_all(held).await;
    let_pass(500).await;
    stage.resume();
    let_pass(500).await;
    assert_eq!(queue.state().await.message_count(), 98);
}

#[tokio::test]
async fn a_cut_connection_in_a_pause_leaves_the_queue_with_a_consumer() {
    let (queue, proxy) = (TestQueue::limited().await.0, Proxy::start(&url()).await);
    queue.publish(0..1).await;
    let (stage, _probe) = probed(RabbitMq::new(queue.options().merge(proxy.options()))).await;
    queue.until_ready(0).await;
    let_pass(500).await;
    stage.pause();
    proxy.set(Link::Cut);
    queue.until_ready(1).await;
    proxy.set(Link::Up);
    queue.until_ready(0).await;
    let_pass(1000).await;
    assert_eq!(queue.state().await.consumer_count(), 1);
}

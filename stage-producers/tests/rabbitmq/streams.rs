use crate::{
    fixtures::*,
    proxy::{Link, Proxy},
};
use stage_core::{Action, Status};
use stage_producers::rabbitmq::{
    Consume, Declare, Options, RabbitMq,
    lapin::{
        BasicProperties,
        types::{AMQPValue, FieldTable},
    },
};

async fn stream() -> TestQueue {
    TestQueue::with(&url(), &[("x-queue-type", "stream")]).await
}

fn from(offset: &str) -> Options {
    Options::new().consume(Consume::new().argument("x-stream-offset", offset))
}

/// Publishes while the producer is cut off.
async fn outage(proxy: &Proxy, status: impl Fn() -> Status, publish: impl Future<Output = ()>) {
    proxy.set(Link::Cut);
    eventually("the loss is noticed", async || status() == Status::Recovering).await;
    publish.await;
    proxy.set(Link::Up);
}

#[tokio::test]
async fn a_reconnect_repeats_what_was_unsettled_and_skips_nothing() {
    for start in [from("first"), from("next"), Options::new()] {
        let (queue, proxy) = (stream().await, Proxy::start(&url()).await);
        let options = queue.options().merge(proxy.options()).merge(start);
        let (stage, mut probe) = probed(RabbitMq::new(options)).await;
        queue.publish(0..10).await;
        let (done, _held): (Vec<_>, Vec<_>) =
            take(&mut probe, 8).await.into_iter().partition(|it| ![2, 5].contains(&number(it)));
        ack_all(done).await;
        outage(&proxy, || stage.stats().status, queue.publish(10..13)).await;
        let got = take(&mut probe, 7).await;
        assert_eq!(numbers(&got), [2, 5, 8, 9, 10, 11, 12]);
        assert!(got[0].is_redelivered() && !got[6].is_redelivered());
    }
}

#[tokio::test]
async fn a_reconnect_before_the_first_delivery_skips_nothing() {
    let declare = Declare::new().durable(true).argument("x-queue-type", "stream");
    for start in [from("next"), Options::new().declare(declare)] {
        let (queue, proxy) = (stream().await, Proxy::start(&url()).await);
        queue.publish(0..3).await;
        queue.until_ready(3).await;
        let options = queue.options().merge(proxy.options()).merge(start);
        let (stage, mut probe) = probed(RabbitMq::new(options)).await;
        outage(&proxy, || stage.stats().status, queue.publish(3..6)).await;
        assert_eq!(numbers(&take(&mut probe, 3).await), [3, 4, 5]);
    }
}

#[tokio::test]
async fn a_resume_goes_on_where_the_pause_began() {
    for (start, before) in
        [(from("first"), 3), (from("next"), 0), (Options::new(), 3), (Options::new(), 0)]
    {
        let queue = stream().await;
        let options = queue.options().prefetch_count(5).merge(start);
        let (stage, mut probe) = probed(RabbitMq::new(options)).await;
        queue.publish(0..before).await;
        ack_all(take(&mut probe, before).await).await;
        stage.pause();
        let_pass(500).await;
        queue.publish(before..20).await;
        let_pass(500).await;
        stage.resume();
        for expected in before..20 {
            let got = take(&mut probe, 1).await;
            assert_eq!(numbers(&got), [expected]);
            ack_all(got).await;
        }
        assert_eq!(stage.stats().last_error, None);
    }
}

#[tokio::test]
async fn a_requeue_comes_again_and_a_reject_does_not() {
    let queue = stream().await;
    queue.publish(0..30).await;
    let options = queue.options().merge(from("first")).prefetch_count(4);
    let pipeline = pipeline(options).process(async |message| match number(message) % 10 {
        3 if !message.is_redelivered() => {
            message.on_failure(Action::Requeue);
            Err("once".into())
        }
        7 => {
            assert!(message.origin().unwrap().ends_with(&format!("@{}", number(message))));
            message.on_failure(Action::Reject);
            Err("for good".into())
        }
        _ => Ok(()),
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("all are handled", async || pipeline.stats().succeeded == 27).await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((report.received, report.ack_failures), (33, 0));
}

#[tokio::test]
async fn an_offset_in_a_header_does_not_make_a_queue_a_stream() {
    let (queue, mut headers) = (TestQueue::new().await, FieldTable::default());
    headers.insert("x-stream-offset".into(), AMQPValue::LongLongInt(7));
    for body in ["0", "1"] {
        let properties = BasicProperties::default().with_headers(headers.clone());
        queue.publish_to("", &queue.name, body.into(), properties).await.unwrap();
    }
    let (stage, mut probe) = probed(RabbitMq::new(queue.options())).await;
    assert_eq!((numbers(&take(&mut probe, 2).await), stage.stats().last_error), (vec![0, 1], None));
}

//! The failure policy, where RabbitMQ's ways bear on it.

use crate::fixtures::*;
use parking_lot::Mutex;
use stage_core::{Failure, FailurePolicy, Producer};
use stage_producers::{
    Record,
    publish::Outgoing,
    rabbitmq::{self, Consume, Declare, Options, RabbitMq, Value},
};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};
use tokio::time::Instant;

#[test]
fn an_exchange_is_a_dead_letter_place_only_if_the_options_say_that_there_is_one() {
    let declared =
        Options::new().declare(Declare::new().argument("x-dead-letter-exchange", "dead"));
    let stream = Consume::new().argument("x-stream-offset", "first");
    for (options, is_place) in [
        (Options::new(), false),
        (Options::new().has_dead_letter_exchange(true), true),
        (declared.clone(), true),
        (declared.clone().has_dead_letter_exchange(false), false),
        (declared.consume(stream), false),
    ] {
        let expected = FailurePolicy::new().max_failures(3).limits_deliveries(true);
        let policy = RabbitMq::new(options.max_failures(3)).failure_policy();
        assert_eq!(policy, expected.has_dead_letters(is_place));
    }
}

#[tokio::test]
async fn a_permanent_failure_is_kept_and_named_unless_the_queue_is_known_to_have_an_exchange() {
    let (queue, dead) = TestQueue::limited().await;
    queue.publish(0..3).await;
    let start = async |options| {
        let pipeline = pipeline(options).process(async |message| match number(message) {
            1 => Err(Failure::permanent("bad")),
            _ => Ok(()),
        });
        pipeline.start().await.unwrap()
    };
    let unaware = start(queue.options()).await;
    let origin = format!("{}#83dcefb7", queue.name);
    let is_named = || unaware.health().problems.iter().any(|it| it.contains(&origin));
    eventually("health names it", async || is_named()).await;
    eventually("it is tried past the limit", async || unaware.recent_failures().len() > 4).await;
    unaware.shutdown().await.unwrap();
    queue.until_ready(1).await;
    assert!(dead.drain().await.is_empty());

    let _aware = start(queue.options().has_dead_letter_exchange(true)).await;
    dead.until_ready(1).await;
    assert_eq!(dead.drain().await, [1]);
}

#[tokio::test]
async fn each_delivery_has_the_same_origin_and_a_quorum_queue_gives_their_count() {
    for (kind, counts) in [("classic", [1, 2, 2]), ("quorum", [1, 2, 3])] {
        let queue = TestQueue::with(&url(), &[("x-queue-type", kind)]).await;
        let publisher = rabbitmq::publisher(queue.options()).unwrap();
        publisher.publish(Outgoing::new("1").with_id("order-81")).await.unwrap();
        let (_stage, mut probe) = probed(RabbitMq::new(queue.options())).await;
        for count in counts {
            let mut message = take(&mut probe, 1).await.remove(0);
            let origin = format!("{}/order-81#83dcefb7", queue.name);
            assert_eq!((message.origin(), message.deliveries()), (Some(origin), count), "{kind}");
            message.fail("no").await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_key_keeps_its_order_through_a_transient_failure() {
    let (queue, stored) = (TestQueue::new().await, Arc::new(Mutex::new(Vec::new())));
    queue.publish(0..200).await;
    let log = stored.clone();
    let pipeline = pipeline(queue.options()).ordered_by(|message| number(message) % 4);
    let pipeline = pipeline.process(async move |message| {
        // The next try must get the body back.
        let number = number(message);
        message.data.body.clear();
        if number % 50 == 5 && message.deliveries() < 3 {
            return Err("the database is busy".into());
        }
        log.lock().push(number);
        Ok(())
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("all are stored", async || stored.lock().len() == 200).await;
    pipeline.shutdown().await.unwrap();
    for key in 0..4 {
        let of_key = Vec::from_iter(stored.lock().iter().copied().filter(|it| it % 4 == key));
        assert_eq!(of_key, Vec::from_iter((key..200).step_by(4)));
    }
    assert!(queue.drain().await.is_empty());
}

#[tokio::test]
async fn a_named_delay_is_honoured_in_full_on_a_redelivery() {
    let later = || Failure::retry_after("too many requests", MS * 1500);
    let queue = TestQueue::with(&url(), &[("x-queue-type", "quorum")]).await;
    queue.publish(0..1).await;
    let (stage, mut probe) = probed(RabbitMq::new(queue.options())).await;
    take(&mut probe, 1).await[0].fail("no").await.unwrap();
    let (mut again, began) = (take(&mut probe, 1).await, Instant::now());
    again[0].fail(later()).await.unwrap();
    let mut again = take(&mut probe, 1).await;
    // Lower bounds, which no load on the machine can break.
    assert!(began.elapsed() >= MS * 1500);
    again[0].release().await.unwrap();
    drop(probe);
    stage.shutdown().await.unwrap();

    let calls = Arc::new(Mutex::new(Vec::new()));
    let log = calls.clone();
    let pipeline = pipeline(queue.options()).process(async move |message| {
        log.lock().push((Instant::now(), message.data.redelivered));
        if log.lock().len() == 1 { Err(later()) } else { Ok(()) }
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("it succeeds", async || pipeline.stats().succeeded == 1).await;
    let [(first, true), (second, true)] = calls.lock()[..] else { panic!("{calls:?}") };
    assert!(second - first >= MS * 1500);
}

#[tokio::test]
async fn an_outage_uses_up_no_deliveries_of_a_quorum_queue() {
    let ((queue, dead), is_up) = (TestQueue::limited().await, Arc::new(AtomicBool::new(false)));
    queue.publish(0..100).await;
    let (store, most_tries) = (is_up.clone(), Arc::new(Mutex::new(0)));
    let tries = most_tries.clone();
    let options = queue.options().has_dead_letter_exchange(true);
    let pipeline = pipeline(options).process(async move |message| {
        assert!(!message.data.redelivered);
        let mut most = tries.lock();
        *most = message.deliveries().max(*most);
        if store.load(SeqCst) { Ok(()) } else { Err("the database is down".into()) }
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("both limits are passed", async || *most_tries.lock() > 12).await;
    is_up.store(true, SeqCst);
    eventually("all succeed", async || pipeline.stats().succeeded == 100).await;
    pipeline.shutdown().await.unwrap();
    assert!(dead.drain().await.is_empty() && queue.drain().await.is_empty());
}

#[tokio::test]
async fn messages_that_wait_do_not_use_up_the_prefetch() {
    let run = async |kind| {
        let queue = TestQueue::with(&url(), &[("x-queue-type", kind)]).await;
        queue.publish(0..1200).await;
        let start = Consume::new().argument("x-stream-offset", "first");
        let options =
            queue.options().consume(if kind == "stream" { start } else { Consume::new() });
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = seen.clone();
        let pipeline = pipeline(options).ordered_by(number).process(async move |message| {
            log.lock().push((number(message), message.is_redelivered()));
            match number(message) % 4 {
                0 => Err(Failure::retry_after("too many requests", MS * 600_000)),
                _ => Ok(()),
            }
        });
        let pipeline = pipeline.concurrency(2).start().await.unwrap();
        eventually("the others succeed", async || pipeline.stats().succeeded == 900).await;
        assert!(!pipeline.shutdown().await.unwrap().deadline_reached);
        seen.lock().sort();
        assert!(seen.lock().iter().copied().eq((0..1200).map(|it| (it, false))), "{kind}");
        if kind != "stream" {
            queue.until_ready(300).await;
        }
    };
    tokio::join!(run("classic"), run("quorum"), run("stream"));
}

#[tokio::test]
async fn a_pipelines_dead_letter_is_the_message_as_it_was_received() {
    let (queue, dead) = (TestQueue::new().await, TestQueue::new().await);
    let mut sent = rabbitmq::Delivery::new("1").with_header("tenant", "a");
    sent.headers.insert("tries".into(), Value::List(vec![1.into(), "b".into()]));
    (sent.message_id, sent.correlation_id) = (Some("order-81".into()), Some("call-7".into()));
    rabbitmq::publisher(queue.options()).unwrap().publish(sent).await.unwrap();
    let pipeline = pipeline(queue.options()).process(async |message| {
        message.data = Default::default();
        Err::<(), _>(Failure::permanent("bad"))
    });
    let pipeline = pipeline.dead_letters(rabbitmq::publisher(dead.options()).unwrap());
    let pipeline = pipeline.start().await.unwrap();
    let (_stage, mut probe) = probed(RabbitMq::new(dead.options())).await;
    let letter = take(&mut probe, 1).await.remove(0).data;
    assert_eq!((letter.text().unwrap(), letter.id().as_deref()), ("1", Some("order-81")));
    let origin = format!("{}/order-81#83dcefb7", queue.name);
    for (name, value) in [
        ("tenant", "a"),
        ("tries", r#"[1,"b"]"#),
        ("correlation_id", "call-7"),
        ("stage-origin", &origin),
    ] {
        assert_eq!(letter.header(name), Some(value.as_bytes()), "{name}");
    }
    pipeline.shutdown().await.unwrap();
    assert!(queue.drain().await.is_empty());
}

//! The failure policy on the sources that need no broker, and errors of the sources themselves.

use crate::fixtures::*;
use stage_broadway::{Pipeline, PipelineBuilder};
use stage_core::{
    Action, Backoff, Failure, FailurePolicy, Message, Producer, testing::ConsumerProbe,
};
use stage_producers::{BlockingQueue, Line, Lines, Record, poll, tail};
use std::{future::ready, io, pin::Pin, task, time::Duration};
use tempfile::TempDir;
use tokio::{io::AsyncRead, time::Instant};

const MILLI: Duration = Duration::from_millis(1);

/// A closed queue of the numbers below `count`.
fn queue_of(count: u32) -> BlockingQueue<u32> {
    let queue = BlockingQueue::unbounded();
    (0..count).for_each(|n| queue.try_push(n).unwrap());
    queue.close();
    queue
}

/// A finished log of the numbers below `count`.
fn log_of(count: u32) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let text: String = (0..count).map(|n| format!("{n}\n")).collect();
    std::fs::write(dir.path().join("app.log"), text).unwrap();
    dir
}

fn read(log: &TempDir) -> tail::Tail {
    tail(log.path().join("app.log"), log.path().join("checkpoint")).follow(false)
}

fn fed_by<T: Send + 'static>(producer: impl Producer<Event = Message<T>>) -> PipelineBuilder<T> {
    Pipeline::builder("test").producer(producer)
}

fn refusing(bad: u32, n: u32) -> Result<(), Failure> {
    if n == bad { Err(Failure::permanent("it is bad")) } else { Ok(()) }
}

/// Gives the origin of a source's second message, which is the same at each delivery.
async fn origin_through_deliveries<T: Send + 'static>(
    producer: impl Producer<Event = Message<T>>,
) -> String {
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(10);
    let mut messages = probe.take(2).await;
    let mut message = messages.remove(1);
    let origin = message.origin().unwrap();
    assert_ne!(messages[0].origin().unwrap(), origin);
    message.release().await.unwrap();
    for count in 1..=3 {
        message = probe.take(1).await.remove(0);
        assert_eq!((message.deliveries(), message.origin().unwrap()), (count, origin.clone()));
        message.fail("not now").await.unwrap();
    }
    origin
}

/// The first 100 messages keep failing, and are due again sooner than the next is asked for.
async fn new_messages_get_their_turn<T: Send + 'static>(
    producer: impl Producer<Event = Message<T>>,
) {
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(100);
    for mut message in probe.take(100).await {
        message.fail(Failure::retry_after("not now", MILLI)).await.unwrap();
    }
    let mut new = 0;
    for _ in 0..80 {
        tokio::time::sleep(MILLI * 3).await;
        probe.ask(1);
        let mut message = probe.take(1).await.remove(0);
        if message.is_redelivered() {
            message.fail(Failure::retry_after("not now", MILLI)).await.unwrap();
        } else {
            message.ack().await.unwrap();
            new += 1;
        }
    }
    assert!((20..=40).contains(&new), "{new} new messages came");
}

#[tokio::test(start_paused = true)]
async fn a_message_has_one_origin_and_a_true_count_of_deliveries() {
    let producer = queue_of(2).acking_producer().requeue_max(MILLI);
    assert_eq!(origin_through_deliveries(producer).await, "queue@1");
    let log = log_of(2);
    let origin = origin_through_deliveries(read(&log).requeue_max(MILLI)).await;
    assert!(origin.starts_with("app.log/") && origin.ends_with("@2"), "{origin}");
}

#[tokio::test(start_paused = true)]
async fn retries_do_not_starve_new_work() {
    new_messages_get_their_turn(queue_of(200).acking_producer()).await;
    new_messages_get_their_turn(read(&log_of(200))).await;
}

#[tokio::test]
async fn the_policy_is_known_before_the_start_and_checked_by_it() {
    let expected = FailurePolicy::new()
        .has_dead_letters(false)
        .requeue_min(SECOND * 2)
        .requeue_max(SECOND * 3)
        .max_failures(4)
        .give_up_after(SECOND * 5)
        .on_failure(Action::RequeueOnce);
    let producer = queue_of(0).acking_producer().on_failure(Action::RequeueOnce);
    let producer = producer.requeue_min(SECOND * 2).requeue_max(SECOND * 3);
    assert_eq!(producer.max_failures(4).give_up_after(SECOND * 5).failure_policy(), expected);
    let producer = tail("log", "checkpoint").on_failure(Action::RequeueOnce).max_failures(4);
    let producer = producer.requeue_backoff(Backoff::exponential(SECOND * 2, SECOND * 3));
    assert_eq!(producer.give_up_after(SECOND * 5).failure_policy(), expected);

    let unusable = queue_of(0).acking_producer().max_failures(0);
    let error = stage_core::producer(unusable).start().await.unwrap_err();
    assert!(error.to_string().contains("`max_failures`"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_bad_item_stays_in_its_queue_and_the_run_ends_naming_it() {
    let queue = BlockingQueue::unbounded();
    queue.push_many(0..50).await.unwrap();
    let pipeline = fed_by(queue.acking_producer()).process(async |it| refusing(7, it.data));
    let pipeline = pipeline.start().await.unwrap();
    assert!(tokio::time::timeout(SECOND * 3600, pipeline.join()).await.is_err());
    queue.close();
    let error = soon(pipeline.join()).await.unwrap_err();
    assert!(error.to_string().contains("queue@7"), "{error}");
    tokio::time::sleep(SECOND * 60).await;
    assert_eq!((queue.pop().await, queue.pop().await), (Some(7), None));
}

#[tokio::test(start_paused = true)]
async fn an_explicit_reject_discards_the_item() {
    let queue = queue_of(10);
    let pipeline = fed_by(queue.acking_producer().on_failure(Action::Reject));
    let pipeline = pipeline.process(async |it| refusing(7, it.data)).start().await.unwrap();
    let report = soon(pipeline.join()).await.unwrap();
    assert_eq!((report.succeeded, report.failed, queue.len()), (9, 1, 0));
}

#[tokio::test(start_paused = true)]
async fn an_item_that_waits_in_the_pipeline_is_tried_again_as_it_was_pushed() {
    let pipeline = fed_by(queue_of(2).acking_producer()).process(async |message| {
        assert!(std::mem::replace(&mut message.data, 99) < 2);
        if message.is_redelivered() { Ok(()) } else { Err("not yet".into()) }
    });
    let pipeline = pipeline.ordered_by(|_| 0).start().await.unwrap();
    let report = soon(pipeline.join()).await.unwrap();
    assert_eq!((report.succeeded, report.retried), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_bad_line_stays_unfinished_and_the_run_ends_naming_it() {
    // In the longer log, the bad line stops the reading before the end.
    for count in [10, 130_000] {
        let log = log_of(count);
        let pipeline = fed_by(read(&log)).process(async |it| refusing(3, it.data.json()?));
        let error = soon(pipeline.start().await.unwrap().join()).await.unwrap_err().to_string();
        assert!(error.contains("app.log/") && error.contains("@6"), "{error}");

        let pipeline = fed_by(read(&log)).process(async |it| it.data.json::<u32>());
        let (_pipeline, outputs) = pipeline.keep_order().start_stream().await.unwrap();
        let rest: Vec<u32> = futures::StreamExt::collect(outputs.acked()).await;
        assert_eq!(rest[0], 3);
        assert!(rest[1..].iter().all(|&n| n > 100_000));
    }
}

#[tokio::test]
async fn a_line_is_a_record_whose_bad_content_is_a_permanent_failure() {
    let input = Lines::from_reader(&b"[1]\n{\n\xff\n\"too long\""[..]).max_length(5);
    let lines: Vec<_> = all(input).await.into_iter().map(tail::Delivery::new).collect();
    assert_eq!((lines[0].body(), lines[0].text().unwrap()), (&b"[1]"[..], "[1]"));
    assert_eq!(lines[0].json::<[u8; 1]>().unwrap(), [1]);
    assert_eq!(Line::new(1, "7").json::<u8>().unwrap(), 7);
    for (failure, cause) in [
        (lines[1].json::<u8>().unwrap_err(), "JSON"),
        (lines[2].text().unwrap_err(), "line 3 is not UTF-8"),
        (lines[3].text().unwrap_err(), "`max_length`"),
        (lines[3].json::<String>().unwrap_err(), "`max_length`"),
    ] {
        assert!(failure.is_permanent() && failure.to_string().contains(cause), "{failure:?}");
    }
}

/// Fails once, and then says that it has ended, as a decompressor may.
struct CutShort(bool);

impl AsyncRead for CutShort {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut task::Context<'_>,
        _: &mut tokio::io::ReadBuf<'_>,
    ) -> task::Poll<io::Result<()>> {
        let has_failed = std::mem::replace(&mut self.0, true);
        task::Poll::Ready(if has_failed { Ok(()) } else { Err(io::Error::other("corrupt")) })
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_while_reading_lines_ends_the_pipeline() {
    let pipeline = fed_by(Lines::from_reader(CutShort(false)).map(Message::new));
    let pipeline = pipeline.process(async |_| Ok(())).start().await.unwrap();
    let error = soon(pipeline.join()).await.unwrap_err();
    assert!(error.to_string().contains("corrupt"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_poller_that_is_told_to_stop_at_an_error_ends_the_pipeline() {
    let poller = poll(|_| ready(Err::<[u8; 1], _>("down".into()))).backoff(Backoff::stop());
    let pipeline = fed_by(poller.map(Message::new)).process(async |_| Ok(()));
    let error = soon(pipeline.start().await.unwrap().join()).await.unwrap_err();
    assert!(error.to_string().contains("down"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_poller_waits_as_long_as_its_failure_says() {
    let mut replies = [Err(Failure::retry_after("busy", SECOND * 2)), Ok([7])].into_iter();
    let poller = poll(move |_| ready(replies.next().unwrap()));
    let (stage, began) = (stage_core::producer(poller).start().await.unwrap(), Instant::now());
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(1);
    probe.expect([7]).await;
    assert_eq!(began.elapsed(), SECOND * 2);
}

#[cfg(feature = "durable")]
mod durable {
    use super::*;
    use crate::durable_fixtures::{drain, place, unless_it_hangs};
    use stage_producers::durable::DurableQueue;

    async fn queue_of(count: u32) -> (TempDir, DurableQueue<u32>) {
        let (dir, path) = place();
        let queue = DurableQueue::open(path).await.unwrap();
        queue.push_many((0..count).collect()).await.unwrap();
        (dir, queue)
    }

    #[tokio::test]
    async fn a_message_has_one_origin_and_a_true_count_of_deliveries() {
        let (_dir, queue) = queue_of(2).await;
        let origin = origin_through_deliveries(queue.producer().requeue_max(MILLI)).await;
        assert_eq!(origin, "queue.db@2");
    }

    #[tokio::test]
    async fn retries_do_not_starve_new_work() {
        let (_dir, queue) = queue_of(200).await;
        new_messages_get_their_turn(queue.producer()).await;
    }

    #[tokio::test]
    async fn a_transient_failure_comes_again_and_a_permanent_one_is_set_aside_with_its_reason() {
        let (_dir, queue) = queue_of(10).await;
        let pipeline = fed_by(queue.producer().until_empty().requeue_max(MILLI))
            .process(async |message| match message.deliveries() {
                1 => Err("not yet".into()),
                _ => Ok(message.data.item),
            })
            .then("check", async |message| refusing(7, message.data));
        let report = unless_it_hangs(pipeline.start().await.unwrap().join()).await.unwrap();
        let aside = queue.set_aside(0, 10).await.unwrap();
        assert_eq!((report.succeeded, aside.len()), (9, 1));
        assert_eq!((aside[0].item, aside[0].receive_count), (Some(7), 2));
        assert_eq!(aside[0].reason.as_deref(), Some("step `check`: it is bad"));
    }

    #[tokio::test]
    async fn an_item_that_waits_in_the_pipeline_is_tried_again_as_it_was_pushed() {
        let (_dir, queue) = queue_of(1).await;
        let source = queue.producer().until_empty().requeue_min(Duration::from_millis(1));
        let builder = fed_by(source).ordered_by(|_| ()).process(async |message| {
            message.data.item += 1;
            match (message.deliveries(), message.data.item) {
                (3, 1) => Ok(()),
                (_, 1) => Err("busy".into()),
                _ => Err(Failure::permanent("it has kept a change")),
            }
        });
        let report = unless_it_hangs(builder.start().await.unwrap().join()).await.unwrap();
        assert_eq!((report.succeeded, report.failed), (1, 0));
    }

    #[tokio::test]
    async fn a_finite_run_ends_in_an_outage_and_leaves_its_items_in_the_queue() {
        for is_closed in [false, true] {
            let (_dir, queue) = queue_of(3).await;
            let mut producer = queue.producer().requeue_max(MILLI);
            if is_closed {
                queue.close();
            } else {
                producer = producer.until_empty();
            }
            let pipeline = fed_by(producer).process(async |_| Err::<(), _>("down".into()));
            let error = unless_it_hangs(pipeline.start().await.unwrap().join()).await.unwrap_err();
            assert!(error.to_string().contains("queue.db@"), "{error}");
            assert_eq!((queue.len(), queue.set_aside(0, 10).await.unwrap()), (3, vec![]));
            unless_it_hangs(async {
                while !queue.is_empty() {
                    drain(&queue).await;
                }
            })
            .await;
        }
    }
}

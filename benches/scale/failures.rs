//! Messages that fail beside many others, which have nothing to do with it.

use crate::until;
use stage_benches::{race::timed, subjects::batcher};
use stage_broadway::{Pipeline, Retry};
use stage_core::{Action, Failure, Message, Producer};
use stage_producers::BlockingQueue;
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

/// Longer than any round.
const LONG: Duration = Duration::from_secs(600);

/// The budget beyond the messages that only wait.
const ROOM: usize = 100;

#[derive(Default)]
struct Progress {
    waiting: AtomicU64,
    handled: AtomicU64,
}

/// Events share a key in twos. The first is requeued once, which recalls the second. Meanwhile
/// `count` other messages, each with a key of its own, wait for a retry.
pub async fn requeues(events: u64, count: u64) -> (u64, Duration) {
    let (queue, progress) = (BlockingQueue::unbounded(), Arc::new(Progress::default()));
    let noted = progress.clone();
    let handler = async move |message: &mut Message<u64>| {
        if message.data < count {
            noted.waiting.fetch_add(1, Relaxed);
            return Err(Failure::retry_after("busy", LONG));
        }
        if message.data.is_multiple_of(2) && message.deliveries() == 1 {
            message.on_failure(Action::RequeueAfter(Duration::ZERO));
            return Err(Failure::permanent("not in this delivery"));
        }
        noted.handled.fetch_add(1, Relaxed);
        Ok(())
    };
    let builder = Pipeline::builder("bench").producer(queue.acking_producer());
    let builder = builder.process(handler).concurrency(4).retry(Retry::attempts(2));
    let key = move |it: &Message<u64>| if it.data < count { it.data } else { it.data & !1 };
    let builder = builder.ordered_by(key).max_in_flight(count as usize + ROOM);
    let pipeline = builder.start().await.unwrap();
    queue.push_many(0..count).await.unwrap();
    until(|| progress.waiting.load(Relaxed) >= count).await;

    let ((), took) = timed(async {
        queue.push_many(count..count + events).await.unwrap();
        until(|| progress.handled.load(Relaxed) >= events).await;
    })
    .await;
    pipeline.stop();
    let report = pipeline.join().await.unwrap();
    assert_eq!(queue.len() as u64, count, "those that waited are back in the queue");
    (report.succeeded, took)
}

#[derive(Clone)]
struct Part {
    message: u64,
    fails: bool,
}

/// Each event has a part that fails, while the parts of `count` other messages are in open batches.
pub async fn failed_parts(events: u64, count: u64) -> u64 {
    let split = async move |message: &mut Message<u64>| {
        let message = message.data;
        Ok([Part { message, fails: message >= count }, Part { message, fails: false }])
    };
    let check = async |part: &mut Message<Part>| match part.data {
        Part { fails: true, .. } => Err(Failure::permanent("a bad part")),
        Part { message, .. } => Ok(message),
    };
    // A key has at most 20 parts, so no batch fills.
    let unfilled = batcher().key(|message| message / 10).timeout(LONG);
    let source = stage_producers::iter(0..count + events).map(Message::new);
    let builder = Pipeline::builder("bench").producer(source).process(split).concurrency(4);
    let builder = builder.flatten().then("check", check).concurrency(4).batcher(unfilled);
    let pipeline = builder.max_in_flight(2 * count as usize + ROOM).start().await.unwrap();
    let report = pipeline.join().await.unwrap();
    assert_eq!(report.succeeded, count, "those that waited have succeeded");
    report.failed
}

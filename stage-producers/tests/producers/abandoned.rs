//! Channels and queues that lose their runtime or their last handle.

use crate::fixtures::*;
use futures::{FutureExt, TryStreamExt};
use stage_core::{Demand, Message, Outcome, Status, WorkerPool};
use stage_producers::{BlockingQueue, PushError, WorkQueue, channel, work::JobError};
use std::future::pending;
use tokio::runtime::{Builder, Runtime};

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

/// Starts `producer` and a pool that finishes no job, and gives their handles.
async fn stuck<P: stage_core::Producer>(producer: P) -> impl Sized {
    let source = stage_core::producer(producer).start().await.unwrap();
    let pool = WorkerPool::new(2, async |event: P::Event| {
        let _held = event;
        pending().await
    });
    let pool = stage_core::consumer(pool).subscribe_to(&source, Demand::up_to(4));
    let pool = pool.start().await.unwrap();
    quiesce().await;
    (source, pool)
}

#[test]
fn a_dropped_runtime_closes_a_channel_and_resolves_its_outcomes() {
    let (runtime, (sender, producer)) = (runtime(), channel::<Message<u8>>(8));
    let outcomes = Vec::from_iter((0..8).map(|n| sender.try_submit(n).unwrap()));
    let _handles = runtime.block_on(stuck(producer));
    drop(runtime);
    for outcome in outcomes {
        assert!(matches!(outcome.now_or_never(), Some(Outcome::Released)));
    }
    assert_eq!(sender.try_submit(8).unwrap_err(), PushError::Closed(8));
}

#[test]
fn a_dropped_runtime_returns_messages_to_their_queue() {
    let (runtime, queue) = (runtime(), BlockingQueue::unbounded());
    (0..8).for_each(|n| queue.try_push(n).unwrap());
    let _handles = runtime.block_on(stuck(queue.acking_producer()));
    assert!(queue.len() < 8);
    drop(runtime);
    assert!(std::iter::from_fn(|| queue.try_pop().ok()).eq(0..8));
}

#[test]
fn a_dropped_runtime_ends_a_work_queue() {
    let runtime = runtime();
    let builder = WorkQueue::builder().name("orphan").workers(1).capacity(1);
    let queue = runtime.block_on(async { builder.start_with(|_: u8| pending::<()>()).unwrap() });
    let jobs = [0, 1].map(|n| runtime.block_on(queue.push(n)).unwrap());
    let mut waiting = queue.push(2).boxed();
    assert!((&mut waiting).now_or_never().is_none());
    drop(runtime);
    for job in jobs {
        assert!(matches!(job.now_or_never(), Some(Err(JobError::Cancelled))));
    }
    assert_eq!(waiting.now_or_never().unwrap().unwrap_err(), PushError::Closed(2));
    assert_eq!((queue.info().status, queue.join().now_or_never()), (Status::Finished, Some(())));
    assert!(WorkQueue::<u8, ()>::lookup("orphan").is_err());
}

#[tokio::test(start_paused = true)]
async fn a_paused_channel_without_a_handle_delivers_what_it_accepts() {
    let (sender, producer) = channel(4);
    let stage = stage_core::producer(producer).paused().start().await.unwrap();
    let events = stage.stream(Demand::default()).unwrap();
    drop(stage);
    sender.send(1).await.unwrap();
    drop(sender);
    assert_eq!(soon(events.try_collect::<Vec<_>>()).await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_paused_work_queue_without_a_handle_runs_its_jobs_and_says_so() {
    let worker = async |(), queue: WorkQueue<(), Status>| queue.info().status;
    let queue = WorkQueue::builder().start_recursive(worker).unwrap();
    queue.pause();
    let job = queue.push(()).await.unwrap();
    quiesce().await;
    drop(queue);
    assert_eq!(soon(job).await.unwrap(), Status::Running);
}

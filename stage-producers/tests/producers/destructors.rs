//! Values whose destructors panic. They come in twos or more, as a second panic can abort.

use crate::fixtures::*;
use futures::future::join_all;
use stage_core::{FailureKind, testing::ConsumerProbe};
use stage_producers::{BlockingQueue, WorkQueue, channel, work::JobError};
use std::{future::pending, mem::forget, sync::Arc};

#[tokio::test(start_paused = true)]
async fn a_channel_closes_past_its_items() {
    let (sender, producer) = channel(3);
    (0..3).for_each(|_| sender.try_send(PanicsOnDrop).unwrap());
    drop(producer);
    assert!(sender.is_closed());
}

#[tokio::test(start_paused = true)]
async fn a_producer_that_is_the_last_to_hold_a_queue_ends_past_its_items() {
    async fn check(producer: impl stage_core::Producer) {
        let stage = stage_core::producer(producer).start().await.unwrap();
        let handle = stage.handle();
        drop(stage);
        handle.stop();
        soon(handle.ended()).await.unwrap();
        quiesce().await;
    }

    let filled = || {
        let queue = BlockingQueue::unbounded();
        (0..3).for_each(|_| queue.try_push(PanicsOnDrop).unwrap());
        queue
    };
    let (plain, acking) = (filled().producer(), filled().acking_producer());
    check(plain).await;
    check(acking).await;
}

#[tokio::test(start_paused = true)]
async fn acked_items_leave_their_queue() {
    let queue = BlockingQueue::unbounded();
    (0..3).for_each(|_| queue.try_push(PanicsOnDrop).unwrap());
    queue.close();
    let stage = stage_core::producer(queue.acking_producer()).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(4);
    for mut message in probe.take(3).await {
        let acked = message.ack().await;
        forget(message);
        acked.unwrap();
    }
    soon(stage.ended()).await.unwrap();
    assert!(queue.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_result_that_nobody_takes_harms_neither_its_handle_nor_the_queue() {
    let queue = WorkQueue::builder().workers(1).start().unwrap();
    drop(queue.enqueue(async { PanicsOnDrop }).await.unwrap());
    let late = queue.enqueue(async { PanicsOnDrop }).await.unwrap();
    let held = PanicsOnDrop;
    let both = queue.enqueue(std::future::poll_fn(move |_| held.clone().into())).await.unwrap();
    assert!(matches!(both.await, Err(JobError::Failed(it)) if it.kind() == FailureKind::Panic));
    drop(late);
    assert_eq!(queue.enqueue(async { 7 }).await.unwrap().await.unwrap(), 7);
}

#[tokio::test(start_paused = true)]
async fn jobs_that_are_stopped_at_once_are_cancelled_past_their_destructors() {
    let queue = WorkQueue::builder().workers(2).start().unwrap();
    let jobs = [(); 5].map(|()| {
        let held = PanicsOnDrop;
        let job = async move {
            let _held = held;
            pending::<()>().await;
        };
        queue.try_enqueue(job).unwrap()
    });
    quiesce().await;
    drop(queue.stop_now());
    soon(queue.join()).await;
    assert!(join_all(jobs).await.iter().all(|job| matches!(job, Err(JobError::Cancelled))));
}

#[tokio::test(start_paused = true)]
async fn a_work_queue_ends_past_its_worker() {
    let held = Arc::new(PanicsOnDrop);
    let worker = move |n: usize| std::future::ready(n + Arc::strong_count(&held).min(1));
    let queue = WorkQueue::builder().start_with(worker).unwrap();
    assert_eq!(queue.push(1).await.unwrap().await.unwrap(), 2);
    soon(queue.shutdown()).await;
}

#[test]
fn a_work_queue_ends_with_its_runtime_past_the_items_that_wait() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let worker = async |_: PanicsOnDrop| ();
    let queue = runtime.block_on(async { WorkQueue::builder().start_with(worker).unwrap() });
    let jobs = [(); 3].map(|()| queue.try_push(PanicsOnDrop).unwrap());
    drop(runtime);
    for job in jobs {
        assert!(matches!(futures::FutureExt::now_or_never(job), Some(Err(JobError::Cancelled))));
    }
}

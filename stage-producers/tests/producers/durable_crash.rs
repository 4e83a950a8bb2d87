use crate::durable_fixtures::*;
use stage_broadway::{Batch, Batcher, Pipeline};
use stage_producers::durable::DurableQueue;
use std::{path::PathBuf, time::Duration};
use tempfile::TempDir;

/// A file of the numbers below `count`, left by a crash while `out` of them were out.
async fn crashed(count: u32, out: usize) -> (TempDir, PathBuf) {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push_many((0..count).collect()).await.unwrap();
    let _out = pop_many(&queue, out).await;
    crash(&path)
}

#[tokio::test]
async fn only_the_cause_of_repeated_crashes_is_counted_again() {
    let (mut place, mut handled) = (crashed(30, 20).await, Vec::new());
    'restart: while handled.len() < 30 {
        let queue = DurableQueue::<u32>::open(&place.1).await.unwrap();
        while !queue.is_empty() {
            for message in &mut pop_many(&queue, 20).await {
                if message.data.item == 7 && message.data.receive_count < 5 {
                    place = crash(&place.1);
                    continue 'restart;
                }
                handled.push((message.data.item, message.data.receive_count));
                message.ack().await.unwrap();
            }
        }
    }
    let count = |n| if n == 7 { 5 } else { 1 + u32::from(n < 20) };
    assert_eq!(handled, Vec::from_iter((0..30).map(|n| (n, count(n)))));
}

#[tokio::test]
async fn suspects_stay_suspects_through_a_release_and_a_shutdown() {
    let (_dir, path) = crashed(5, 2).await;
    let queue = DurableQueue::<u32>::open(&path).await.unwrap();
    queue.pop().await.unwrap().unwrap().release().await.unwrap();
    queue.shutdown().await;
    let queue = DurableQueue::<u32>::open(&path).await.unwrap();
    for item in [0, 1] {
        let mut alone = pop_many(&queue, 9).await;
        assert_eq!((alone.len(), alone[0].data.item, alone[0].data.receive_count), (1, item, 2));
        assert!(queue.try_pop().await.unwrap().is_none());
        alone[0].ack().await.unwrap();
    }
    assert_eq!(pop_many(&queue, 9).await.len(), 3);
}

#[tokio::test]
async fn items_that_are_out_at_a_shutdown_are_not_suspects() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push_many(vec![1, 2, 3]).await.unwrap();
    let _out = pop_many(&queue, 9).await;
    queue.shutdown().await;
    assert_eq!(pop_many(&DurableQueue::<u8>::open(&path).await.unwrap(), 9).await.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_consumer_that_holds_a_suspect_until_it_has_more_does_not_hang() {
    let (_dir, path) = crashed(5, 4).await;
    let queue = DurableQueue::<u32>::open(&path).await.unwrap();
    let (mut held, began) = (Vec::new(), tokio::time::Instant::now());
    while held.len() < 5 {
        queue.pop_many(&mut held, 9).await.unwrap();
    }
    assert!(held.iter().map(|message| message.data.item).eq(0..5));
    assert_eq!(began.elapsed().as_secs(), 60);
}

#[tokio::test(start_paused = true)]
async fn a_long_job_stays_alone_within_the_isolation_timeout() {
    for (timeout, next) in [(Duration::from_hours(2), Some(1)), (Duration::MAX, None)] {
        let (_dir, path) = crashed(5, 4).await;
        let queue = DurableQueue::<u32>::open(&path).await.unwrap();
        queue.set_isolation_timeout(timeout);
        let _running = queue.try_pop().await.unwrap().unwrap();
        for expected in [None, next] {
            tokio::time::advance(Duration::from_mins(61)).await;
            assert_eq!(queue.try_pop().await.unwrap().map(|it| it.data.item), expected);
        }
    }
}

#[tokio::test]
async fn a_suspect_does_not_wait_for_its_batch_to_fill() {
    let (_dir, path) = crashed(3, 3).await;
    let queue = DurableQueue::<u32>::open(&path).await.unwrap();
    let alone = async |batch: &mut Batch<()>| match batch.len() {
        1 => Ok(()),
        _ => Err("not alone".into()),
    };
    let pipeline = Pipeline::builder("batched")
        .producer(queue.producer().until_empty())
        .process(async |_| Ok(()))
        .batcher(Batcher::new("slow", alone).timeout(Duration::from_hours(1)));
    let report = unless_it_hangs(pipeline.start().await.unwrap().join()).await.unwrap();
    assert_eq!(report.succeeded, 3);
}

//! Handlers that keep their threads. A broken promise hangs, so each wait has a long limit.

use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, FailureKind};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};
use tokio::runtime::Builder;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn batches_that_fall_due_together_are_acked_as_they_finish() {
    let (source, calls) = (Recorder::new(), Arc::new(AtomicU64::new(0)));
    let told = source.told.clone();
    let batcher = Batcher::new("b", async move |_: &mut Batch<u64>| {
        let earlier = calls.fetch_add(1, SeqCst) as usize;
        Ok(assert!(block_until(|| told.len() == earlier)))
    });
    let builder = source.pipeline(0..300).process(pass).batcher(batcher.key(|&n| n));
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_batch_handler_that_blocks_as_the_input_ends_holds_up_no_other_ack() {
    for count in (1..40).map(|round| round * 97) {
        let source = Recorder::new();
        let told = source.told.clone();
        let last = Batcher::new("last", async move |_: &mut Batch<u64>| {
            Ok(assert!(block_until(|| told.len() as u64 == count)))
        });
        let builder = source.pipeline(0..=count).process(async move |it| {
            if it.data < count {
                it.skip_batch();
            }
            Ok(it.data)
        });
        let pipeline = builder.batcher(last.size(1)).start().await.unwrap();
        assert_eq!(pipeline.join().await.unwrap().failed, 0, "after {count}");
    }
}

/// The handlers go on until the timer has fired, so their number shows how late that was.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn timers_get_a_turn_between_handlers_that_compute() {
    let calls = Arc::new(AtomicU64::new(0));
    let counter = calls.clone();
    let builder = Recorder::new().pipeline(0..).concurrency(4).process(async move |_| {
        let began = Instant::now();
        while began.elapsed() < Duration::from_millis(1) {}
        Ok(counter.fetch_add(1, SeqCst))
    });
    let pipeline = builder.start().await.unwrap();
    let neighbour = tokio::spawn(async move {
        let mut counts = Vec::new();
        for _ in 0..31 {
            let before = calls.load(SeqCst);
            tokio::time::sleep(Duration::from_millis(1)).await;
            counts.push(calls.load(SeqCst) - before);
        }
        counts.sort();
        counts[15]
    });
    let median = neighbour.await.unwrap();
    pipeline.abort();
    assert!(median < 30, "{median}");
}

#[tokio::test]
async fn a_late_output_whose_destructor_panics_is_a_timeout() {
    struct Fragile;

    impl Drop for Fragile {
        fn drop(&mut self) {
            std::panic::resume_unwind(Box::new("in a destructor"));
        }
    }

    let (limit, kinds) = (Duration::from_millis(1), Log::new());
    let log = kinds.clone();
    let builder = Recorder::new().pipeline(0..1).timeout(limit).process_blocking(move |_| {
        let began = Instant::now();
        block_until(|| began.elapsed() > limit);
        Ok(Fragile)
    });
    let builder = builder.failure_handler(async move |_, failure| Ok(log.push(failure.kind())));
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 1);
    assert_eq!(kinds.all(), [FailureKind::Timeout]);
}

#[test]
fn handlers_that_wait_for_a_thread_at_an_abort_never_start() {
    for place in ["step", "state", "batcher"] {
        let runtime =
            Builder::new_current_thread().enable_time().max_blocking_threads(1).build().unwrap();
        let (source, calls, is_over) =
            (Recorder::new(), Log::new(), Arc::new(AtomicBool::new(false)));
        runtime.block_on(async {
            let over = is_over.clone();
            let occupant = tokio::task::spawn_blocking(move || block_until(|| over.load(SeqCst)));
            let (builder, log) = (source.pipeline(0..4).concurrency(4), calls.clone());
            let builder = match place {
                "step" => builder.process_blocking(move |it| Ok((log.push(()), it.data).1)),
                "state" => builder.process_blocking_with_state(
                    async || Ok(()),
                    move |_, it| Ok((log.push(()), it.data).1),
                ),
                _ => builder.process(pass).batcher(
                    Batcher::blocking("b", move |_| Ok(log.push(()))).size(1).concurrency(4),
                ),
            };
            let pipeline = builder.start().await.unwrap();
            let busy = |stats: stage_broadway::Stats| {
                stats.batchers.first().map_or(stats.steps[0].busy, |it| it.busy)
            };
            while busy(pipeline.stats()) < 4 {
                tokio::task::yield_now().await;
            }
            pipeline.abort();
            pipeline.join().await.unwrap();
            assert_eq!(source.tokens(Told::Release), [0, 1, 2, 3], "{place}");
            is_over.store(true, SeqCst);
            occupant.await.unwrap();
            tokio::task::spawn_blocking(|| ()).await.unwrap();
        });
        assert_eq!(calls.len(), 0, "{place}");
    }
}

#[tokio::test]
async fn no_key_is_live_after_a_stop_that_a_handler_outlasts() {
    let (has_begun, is_over) =
        (Arc::new(tokio::sync::Notify::new()), Arc::new(AtomicBool::new(false)));
    let (begun, over) = (has_begun.clone(), is_over.clone());
    let builder =
        Recorder::new().pipeline(0..9).ordered_by(|it| it.data % 3).process_blocking(move |_| {
            begun.notify_one();
            Ok(block_until(|| over.load(SeqCst)))
        });
    let pipeline = builder.start().await.unwrap();
    has_begun.notified().await;
    pipeline.abort();
    pipeline.join().await.unwrap();
    assert_eq!(pipeline.stats().live_keys, 0);
    is_over.store(true, SeqCst);
}

//! Promises that only real threads can break. A broken one hangs, so each wait has a long limit.

use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, FailureKind};
use std::{
    sync::{
        Arc, Barrier,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_message_that_turns_out_slow_holds_up_no_other() {
    for slow_one in [0, 1, 20_000, 50_007] {
        let done = Arc::new(AtomicU64::new(0));
        let builder = Recorder::new().pipeline(0..slow_one + 1000).concurrency(4);
        let builder = builder.process(async move |message| {
            assert!(
                message.data != slow_one || block_until(|| done.load(SeqCst) == slow_one + 999)
            );
            done.fetch_add(1, SeqCst);
            Ok(())
        });
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 0);
    }
}

#[tokio::test]
async fn a_busy_pipeline_lets_other_tasks_run() {
    let pipeline = Recorder::new().pipeline(0..).process(pass).start().await.unwrap();
    while pipeline.stats().succeeded < 50_000 {
        tokio::task::yield_now().await;
    }
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!(report.succeeded, report.received);
}

#[tokio::test]
async fn blocking_handlers_run_beside_each_other_and_off_the_runtime() {
    let (barrier, runtime_thread) = (Barrier::new(3), std::thread::current().id());
    let builder = Recorder::new().pipeline(0..3).concurrency(3).process_blocking(move |message| {
        barrier.wait();
        assert_ne!(message.data, 0);
        Ok(message.data)
    });
    let batcher = Batcher::blocking("b", move |batch: &mut Batch<u64>| {
        assert_ne!(std::thread::current().id(), runtime_thread);
        batch.fail(0, "the first");
        Ok(())
    });
    let report =
        builder.batcher(batcher.timeout(HOUR)).start().await.unwrap().join().await.unwrap();
    assert_eq!((report.succeeded, report.failed), (1, 2));
}

#[tokio::test]
async fn a_blocking_handler_that_is_late_has_timed_out() {
    let (limit, kinds) = (Duration::from_millis(1), Log::new());
    let log = kinds.clone();
    let builder = Recorder::new().pipeline(0..1).timeout(limit).process_blocking(move |_| {
        let began = Instant::now();
        Ok(block_until(|| began.elapsed() > limit))
    });
    let builder = builder.failure_handler(async move |_, failure| {
        log.push(failure.kind());
        Ok(())
    });
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(kinds.all(), [FailureKind::Timeout]);
}

#[test]
fn handles_and_errors_can_be_shared_between_threads() {
    fn shared<T: Clone + std::fmt::Debug + Send + Sync + 'static>() {}
    /// `Send`, and neither `Sync` nor `Clone`.
    type Data = std::sync::mpsc::Receiver<u8>;
    shared::<stage_broadway::Pipeline<Data>>();
    shared::<stage_broadway::Outlet<Data>>();
    shared::<stage_broadway::PipelineError>();
    shared::<stage_broadway::Failure>();
    shared::<stage_producers::BlockingQueue<Data>>();
    shared::<stage_producers::WorkQueue<Data, Data>>();
    shared::<stage_producers::channel::Sender<Data>>();
    shared::<stage_producers::work::JobError>();
}

/// Long runs of quick handlers move in groups, and the odd failure breaks those off.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn quick_handlers_keep_order_budget_and_outcomes() {
    const COUNT: u64 = 100_000;
    for (keys, batched) in [(None, false), (None, true), (Some(7), false), (Some(500), true)] {
        let (source, issued, stored) = (Recorder::new(), Arc::new(AtomicU64::new(0)), Log::new());
        let counter = issued.clone();
        let numbers = (0..COUNT).inspect(move |_| _ = counter.fetch_add(1, SeqCst));
        let numbers = source.pipeline(numbers).max_in_flight(400).concurrency(4);
        let numbers =
            keys.into_iter().fold(numbers, |it, keys| it.ordered_by(move |it| it.data % keys));
        let (fails, told) = (|n: &u64| n.is_multiple_of(9973), source.told.clone());
        let log = stored.clone();
        let mut builder = numbers.process(async move |message| {
            if fails(&message.data) {
                assert!(issued.load(SeqCst) <= told.len() as u64 + 400, "over the budget");
                return Err("planned".into());
            }
            (!batched).then(|| log.push(message.data));
            Ok(message.data)
        });
        for side in (0..2).filter(|_| batched) {
            let log = stored.clone();
            let batcher = Batcher::new(side.to_string(), async move |batch: &mut Batch<u64>| {
                assert!(batch.iter().all(|n| n % 500 / 250 == side));
                batch.iter().for_each(|&n| log.push(n));
                Ok(())
            });
            builder = builder.batcher(batcher.when(move |n| n % 500 / 250 == side));
        }
        let builder = builder.failure_handler(async |_, failure| match failure.kind() {
            FailureKind::Error => Ok(()),
            _ => Err(failure),
        });
        builder.start().await.unwrap().join().await.unwrap();

        let mut latest = vec![0; 500];
        for (n, keys) in stored.all().into_iter().filter_map(|n| Some((n, keys?))) {
            assert!(std::mem::replace(&mut latest[(n % keys) as usize], n) < n, "{n} is late");
        }
        for (mut got, failed) in [
            (stored.all(), false),
            (source.tokens(Told::Ack), false),
            (source.tokens(Told::Reject), true),
        ] {
            got.sort();
            assert!(got.into_iter().eq((0..COUNT).filter(|n| fails(n) == failed)));
        }
    }
}

/// The abort finds workers within runs, between them, and about to begin one. It may also find
/// the producer in a fetch.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_abort_at_full_speed_settles_every_message_once() {
    for round in 0..100 {
        let (source, reached) = (Recorder::new(), Arc::new(tokio::sync::Notify::new()));
        let issued = Arc::new(AtomicU64::new(0));
        let (notify, counter) = (reached.clone(), issued.clone());
        let numbers = (0..).inspect(move |_| _ = counter.fetch_add(1, SeqCst));
        let first = source.pipeline(numbers).process(async move |message| {
            (message.data == 1000 + round * 7).then(|| notify.notify_one());
            Ok(message.data)
        });
        let second = first.concurrency(2).then("b", async |it| Ok(it.data)).concurrency(1);
        let third = second.then("c", async |it| Ok(it.data)).concurrency(1);
        let pipeline = third.start().await.unwrap();
        reached.notified().await;
        pipeline.abort();
        let report = pipeline.join().await.unwrap();

        let issued = issued.load(SeqCst);
        assert!(block_until(|| source.told.len() as u64 >= issued), "round {round}: {report:?}");
        for (mut told, expected) in [
            ([Told::Ack, Told::Release].map(|it| source.tokens(it)).concat(), 0..report.received),
            (source.tokens(Told::Requeue), report.received..issued),
        ] {
            told.sort();
            assert!(told.into_iter().eq(expected), "round {round}: {report:?}");
        }
    }
}

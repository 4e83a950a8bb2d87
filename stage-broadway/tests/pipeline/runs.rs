//! Quick messages move in runs. None of that may show once handlers wait or turn slow.

use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, Message, Pipeline};
use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};
use tokio::time::sleep;

/// Computes for longer than a run.
fn compute() {
    let began = Instant::now();
    block_until(|| began.elapsed() >= Duration::from_millis(2));
}

#[tokio::test(start_paused = true)]
async fn handlers_that_turn_slow_fetch_only_their_part_and_all_start() {
    const QUICK: u64 = 200_000;
    let (sender, producer) = stage_producers::channel(20_000);
    let builder = Pipeline::builder("test").producer(producer).concurrency(4);
    let builder =
        builder.process(
            async |message: &mut Message<u64>| {
                if message.data < QUICK { Ok(message.data) } else { slow(message).await }
            },
        );
    let batcher = Batcher::new("b", async |_: &mut Batch<u64>| Ok(())).size(5000);
    let pipeline = builder.batcher(batcher).start().await.unwrap();
    for burst in [0..QUICK, QUICK..QUICK + 20_000] {
        sleep(HOUR).await;
        for n in burst {
            sender.send(Message::new(n)).await.unwrap();
        }
    }
    quiesce().await;
    let stats = pipeline.stats();
    assert_eq!((stats.succeeded, stats.in_flight, stats.steps[0].busy), (QUICK, 40, 4));
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_waits_holds_up_nothing_of_its_run() {
    let source = Recorder::new();
    let builder = source
        .pipeline(0..5000)
        .concurrency(2)
        .process(async |message| if message.data == 4321 { slow(message).await } else { Ok(0) });
    let _pipeline = builder.start().await.unwrap();
    quiesce().await;
    assert_eq!(source.tokens(Told::Ack).len(), 4999);
}

/// The other task waits for a timer, so the runtime's driver must get a turn too.
#[tokio::test]
async fn on_one_thread_other_tasks_run_between_handlers_that_compute() {
    for in_batches in [false, true] {
        let (ticks, seen) = (Arc::new(AtomicU64::new(0)), Log::new());
        let (counter, log) = (ticks.clone(), seen.clone());
        let ticker = tokio::spawn(async move {
            loop {
                sleep(Duration::from_micros(1)).await;
                counter.fetch_add(1, SeqCst);
            }
        });
        let work = move |n: u64, here: bool| {
            if here && n >= 5000 {
                log.push(ticks.load(SeqCst));
                compute();
            }
        };
        let in_batch = work.clone();
        let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
            in_batch(batch[0], in_batches);
            Ok(())
        });
        let builder = Recorder::new().pipeline(0..5030).concurrency(1).process(async move |it| {
            work(it.data, !in_batches);
            Ok(it.data)
        });
        builder.batcher(batcher.size(1)).start().await.unwrap().join().await.unwrap();
        ticker.abort();
        let seen = seen.all();
        assert!(seen.len() == 30 && seen.windows(3).all(|it| it[0] < it[2]), "{seen:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn quick_messages_share_spans_and_those_that_wait_or_are_slow_do_not() {
    // A span's id is reused once it has closed, so the spans are kept.
    let spans = Log::new();
    let kept = spans.clone();
    let log = logged(async {
        let builder = Recorder::new().pipeline(0..3020).concurrency(1).process(async move |it| {
            match it.data {
                3000..3010 => sleep(SECOND).await,
                3010.. => compute(),
                _ => {}
            }
            kept.push(tracing::Span::current());
            if it.data % 100 == 0 {
                tracing::info!("handling");
            }
            Ok(())
        });
        builder.start().await.unwrap().join().await.unwrap();
    });
    let log = log.await;
    assert_eq!(
        log.matches(r#"pipeline{name="test"}:message{step="processors" attempt=1}: "#).count(),
        31,
        "{log}"
    );
    let ids = Vec::from_iter(spans.all().iter().map(|span| span.id().unwrap().into_u64()));
    let (quick, own) = (BTreeSet::from_iter(&ids[..3000]), BTreeSet::from_iter(&ids[3000..]));
    assert!(quick.len() < 3000 && own.len() == 20 && quick.is_disjoint(&own));
}

/// Each place blocks its thread once, at full speed, until the rest has gone past it.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_batch_handler_or_later_step_that_turns_out_slow_holds_up_no_other() {
    const SLOW: u64 = 30_000;
    for in_batch in [false, true] {
        let done = Arc::new(AtomicU64::new(0));
        let counter = done.clone();
        let block = move |n| assert!(n != SLOW || block_until(|| done.load(SeqCst) >= SLOW + 999));
        let in_step = block.clone();
        let odd_one = Batcher::new("odd one", async move |batch: &mut Batch<u64>| {
            in_batch.then(|| block(batch[0]));
            Ok(())
        });
        let rest = Batcher::new("rest", async move |batch: &mut Batch<u64>| {
            counter.fetch_add(batch.len() as u64, SeqCst);
            Ok(())
        });
        let builder = Recorder::new().pipeline(0..SLOW + 1000).process(pass).concurrency(4);
        let builder = match in_batch {
            true => builder,
            false => builder.then("b", async move |message| {
                in_step(message.data);
                Ok(message.data)
            }),
        };
        let builder = builder.concurrency(4).batcher(odd_one.when(|&n| n == SLOW).size(1));
        let pipeline = builder.batcher(rest.size(1)).start().await.unwrap();
        assert_eq!(pipeline.join().await.unwrap().failed, 0);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_has_finished_is_acked_while_the_only_worker_blocks() {
    const SLOW: u64 = 20_007;
    let (source, (batcher, batches)) = (Recorder::new(), collecting("b"));
    let told = source.told.clone();
    let builder = source.pipeline(0..SLOW + 100).concurrency(1).process(async move |message| {
        assert!(message.data != SLOW || block_until(|| told.len() as u64 == SLOW));
        Ok(message.data)
    });
    builder.batcher(batcher.size(1)).start().await.unwrap().join().await.unwrap();
    assert!(batches.all().into_iter().map(|batch| batch.0[0]).eq(0..SLOW + 100));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn quick_handlers_make_progress_beside_tasks_that_keep_every_thread_busy() {
    let mut load = tokio::task::JoinSet::new();
    for _ in 0..4 {
        load.spawn(async {
            loop {
                compute();
                stage_core::host::requeue_task().await;
            }
        });
    }
    let pipeline = Recorder::new().pipeline(0..1000).concurrency(4).process(pass).start().await;
    let pipeline = pipeline.unwrap();
    let ended = tokio::time::timeout(SECOND * 60, pipeline.join()).await;
    assert_eq!(ended.unwrap().unwrap().succeeded, 1000);
}

#[tokio::test(start_paused = true)]
async fn failures_in_a_row_are_counted_in_the_order_of_their_run() {
    let builder = Recorder::new().pipeline(0..3010).concurrency(1).max_consecutive_failures(3);
    let builder = builder.process(async |message| {
        if (3005..3008).contains(&message.data) {
            message.fail("no").await?;
        }
        Ok(())
    });
    assert!(builder.start().await.unwrap().join().await.is_err());
}

/// At full speed one thread runs all the steps, and the one that blocks takes that thread.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn whichever_of_several_quick_steps_blocks_the_others_go_on() {
    const SLOW: u64 = 20_000;
    for blocking in 0..3 {
        let source = Recorder::new();
        let step = |index| {
            let told = source.told.clone();
            async move |message: &mut Message<u64>| {
                let blocks = index == blocking && message.data == SLOW;
                assert!(!blocks || block_until(|| told.len() as u64 == SLOW + 999));
                Ok(message.data)
            }
        };
        let concurrency = |index| if index == blocking { 2 } else { 1 };
        let builder = source.pipeline(0..SLOW + 1000).process(step(0)).concurrency(concurrency(0));
        let builder = builder.then("b", step(1)).concurrency(concurrency(1));
        let builder = builder.then("c", step(2)).concurrency(concurrency(2));
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 0);
    }
}

/// Taking a run can wake another worker. One handler blocks at a time, at many places in a run.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_worker_that_is_woken_as_a_run_begins_does_not_wait_for_that_run() {
    for blocking in 0..2 {
        let (source, turn) = (Recorder::new(), std::sync::Arc::new(std::sync::Mutex::new(())));
        let step = |index| {
            let (told, turn) = (source.told.clone(), turn.clone());
            async move |message: &mut Message<u64>| {
                let number = message.data;
                if index == blocking
                    && number.is_multiple_of(211)
                    && number < 30_000
                    && let Ok(_turn) = turn.try_lock()
                {
                    assert!(block_until(|| told.len() as u64 >= number + 100));
                }
                Ok(number)
            }
        };
        let concurrency = |index| if index == blocking { 2 } else { 1 };
        let builder = source.pipeline(0..31_000).process(step(0)).concurrency(concurrency(0));
        let builder = builder.then("b", step(1)).concurrency(concurrency(1));
        let builder = builder.then("c", step(2)).concurrency(1);
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 0);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_wave_of_handlers_is_acked_in_key_order_while_others_still_wait() {
    let source = Recorder::new();
    let builder = source.pipeline(0..5100).concurrency(300).ordered_by(|message| {
        if message.data < 100 { 1000 + message.data } else { message.data % 150 }
    });
    let builder = builder.process(async |message| {
        if message.data < 100 {
            std::future::pending::<()>().await;
        }
        tokio::task::yield_now().await;
        Ok(())
    });
    let pipeline = builder.start().await.unwrap();
    let acked = async {
        while pipeline.stats().succeeded < 5000 {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(SECOND * 60, acked).await.unwrap();
    pipeline.abort();
    assert_eq!(pipeline.join().await.unwrap().released, 100);
    let acked = source.tokens(Told::Ack);
    let mut latest = [0; 150];
    assert!(acked.into_iter().all(|n| std::mem::replace(&mut latest[n as usize % 150], n) < n));
}

/// The handler wakes the intake only after the standby has found its thread stuck.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_handler_that_blocks_at_full_speed_can_still_push() {
    const SLOW: u64 = 20_000;
    for in_batch in [false, true] {
        let (source, handle) =
            (Recorder::new(), Arc::new(std::sync::OnceLock::<Pipeline<u64>>::new()));
        let (own, acker) = (handle.clone(), source.acker());
        let work = move |n, here: bool| {
            if here && n == SLOW {
                tokio::task::block_in_place(|| {
                    (0..10).for_each(|_| compute());
                    own.wait().try_push(acker.message(0, 0)).unwrap();
                    assert!(block_until(|| own.wait().stats().received > SLOW + 1));
                });
            }
        };
        let for_batch = work.clone();
        let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
            Ok(batch.iter().for_each(|&n| for_batch(n, in_batch)))
        });
        let builder = Pipeline::builder("test").producer(then_silence((0..=SLOW).collect()));
        let builder = builder.process(pass).then("b", async move |message| {
            work(message.data, !in_batch);
            Ok(message.data)
        });
        let pipeline = builder.batcher(batcher.size(3)).start().await.unwrap();
        handle.set(pipeline.clone()).unwrap();
        while source.told.len() == 0 && pipeline.stats().failed == 0 {
            sleep(Duration::from_millis(1)).await;
        }
        assert_eq!(pipeline.shutdown().await.unwrap().failed, 0);
    }
}

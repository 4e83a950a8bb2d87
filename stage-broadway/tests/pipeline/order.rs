use crate::fixtures::*;
use futures::StreamExt;
use parking_lot::Mutex;
use stage_broadway::{Action, Batch, Batcher, Failure, Message, Pipeline, Producer, Retry};
use stage_producers::BlockingQueue;
use std::{collections::HashSet, sync::Arc, time::Duration};
use tokio::time::sleep;

fn assert_in_order_per_key(seen: &[u64], keys: u64, count: u64) {
    for key in 0..keys {
        let of_key = seen.iter().copied().filter(|n| n % keys == key);
        assert!(of_key.eq((0..count).filter(|n| n % keys == key)), "key {key} of {seen:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_blocked_key_holds_up_no_other() {
    let seen = Log::new();
    let log = seen.clone();
    let builder = Recorder::new().pipeline(0..60).concurrency(4).ordered_by(|m| m.data % 3);
    let builder = builder.process(async move |message| {
        sleep(if message.data == 0 { HOUR } else { SECOND }).await;
        log.push(message.data);
        Ok(())
    });
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND * 21).await;
    assert_eq!((seen.all().len(), pipeline.stats().live_keys), (40, 1));
    pipeline.join().await.unwrap();
    assert_in_order_per_key(&seen.all(), 3, 60);
    assert_eq!(pipeline.stats().live_keys, 0);
}

#[tokio::test(start_paused = true)]
async fn changing_the_concurrency_loses_and_reorders_nothing() {
    let (seen, gauge) = (Log::new(), Gauge::default());
    let (log, inside) = (seen.clone(), gauge.clone());
    let builder = Recorder::new().pipeline(0..2000).concurrency(2).ordered_by(|m| m.data % 20);
    let builder = builder.process(async move |message| {
        inside.during(Duration::from_millis(10 + message.data * 7 % 13)).await;
        log.push(message.data);
        Ok(())
    });
    let pipeline = builder.start().await.unwrap();
    for concurrency in [2, 16, 1] {
        pipeline.set_concurrency(concurrency).unwrap();
        sleep(SECOND / 10).await;
        gauge.peak();
        sleep(SECOND).await;
        assert_eq!(gauge.peak(), concurrency);
    }
    pipeline.join().await.unwrap();
    assert_in_order_per_key(&seen.all(), 20, 2000);
}

#[tokio::test(start_paused = true)]
async fn a_retry_keeps_its_key_s_order() {
    let source = Recorder::new();
    let builder = source.ordered_pipeline(&[100, 101, 200]).retry(Retry::attempts(2));
    let builder = builder.process(async |message| match (message.data, message.attempt()) {
        (100, 1) => Err("not yet".into()),
        _ => Ok(()),
    });
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(source.tokens(Told::Ack), [200, 100, 101]);
}

#[tokio::test(start_paused = true)]
async fn order_holds_through_concurrent_batch_handlers() {
    let (seen, gauge) = (Log::new(), Gauge::default());
    let (log, inside) = (seen.clone(), gauge.clone());
    let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
        inside.during(Duration::from_millis(1 + batch[0] * 37 % 50)).await;
        batch.iter().for_each(|&n| log.push(n));
        Ok(())
    });
    let builder = Recorder::new().pipeline(0..600).ordered_by(|m| m.data % 11).process(pass);
    builder.batcher(batcher.size(3).concurrency(8)).start().await.unwrap().join().await.unwrap();
    assert_in_order_per_key(&seen.all(), 11, 600);
    assert!(gauge.peak() > 1);
}

#[tokio::test(start_paused = true)]
async fn later_messages_of_a_key_go_back_unstarted_with_one_that_does() {
    let (source, started) = (Recorder::new(), Log::new());
    let log = started.clone();
    let builder = source.ordered_pipeline(&[101, 102, 103, 201]).process(async move |message| {
        log.push(message.data);
        if message.data == 101 { Err("no".into()) } else { Ok(()) }
    });
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(started.all(), [101, 201]);
    let back: Vec<_> = source.told.all().into_iter().filter(|told| told.1 != Told::Ack).collect();
    assert_eq!(back, [(101, Told::Requeue), (102, Told::Release), (103, Told::Release)]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_in_a_batch_recalls_its_key_from_that_batch_and_later_ones() {
    for retry in [Retry::default(), Retry::attempts(2)] {
        let (source, handled) = (Recorder::new(), Log::new());
        let log = handled.clone();
        let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
            sleep(SECOND).await;
            batch.iter().for_each(|&n| log.push(n));
            batch.iter().position(|&n| n == 101).into_iter().for_each(|at| batch.fail(at, "no"));
            Ok(())
        });
        let builder =
            source.ordered_pipeline(&[101, 201, 102, 202, 103]).concurrency(1).process(pass);
        let builder = builder.batcher(batcher.size(3).concurrency(2).retry(retry));
        builder.start().await.unwrap().join().await.unwrap();
        assert!(!handled.all().contains(&103));
        assert_eq!(source.tokens(Told::Release), [102, 103]);
        assert_eq!(source.tokens(Told::Ack), [201, 202]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_with_no_source_to_go_back_to_is_never_recalled() {
    let acker = Recorder::new().acker().on_failure(Action::Requeue);
    let producer =
        stage_producers::iter([acker.message(1, 1), Message::new(2)]).map(|m| m.with_order_key(0));
    let builder = Pipeline::builder("test").producer(producer);
    let builder = builder.process(async |m| if m.data == 1 { Err("no".into()) } else { Ok(()) });
    let report = builder.start().await.unwrap().join().await.unwrap();
    assert_eq!((report.failed, report.succeeded), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_prepare_hook_that_sorts_upsets_no_order() {
    let seen = Log::new();
    let log = seen.clone();
    let pipeline = Recorder::new().pipeline(0..30).ordered_by(|message| message.data % 3).prepare(
        async |group| {
            group.reverse();
            Ok(())
        },
    );
    let pipeline = pipeline.process(async move |message| {
        log.push(message.data);
        Ok(())
    });
    pipeline.concurrency(1).start().await.unwrap().join().await.unwrap();
    assert!(seen.all().into_iter().filter(|n| n % 3 == 1).eq((1..30).step_by(3)));
}

#[tokio::test(start_paused = true)]
async fn what_arrives_before_the_source_has_been_told_goes_back_too_and_nothing_after() {
    let source = Recorder { delay: HOUR, ..Recorder::new() };
    let acker = source.acker().on_failure(Action::Requeue);
    let builder = Pipeline::builder("test").ordered_by(|it: &Message<u64>| it.data / 100);
    let builder = builder.process(async |it| if it.data == 1 { Err("no".into()) } else { Ok(()) });
    let pipeline = builder.start().await.unwrap();
    let fetched_early = acker.message(3, 3);
    for n in [1, 2, 100] {
        pipeline.push(acker.message(n, n)).await.unwrap();
        sleep(SECOND).await;
    }
    sleep(HOUR * 10).await;
    pipeline.push(fetched_early).await.unwrap();
    sleep(HOUR * 10).await;
    pipeline.push(acker.message(4, 4)).await.unwrap();
    sleep(HOUR * 10).await;
    assert_eq!(
        (source.tokens(Told::Release), source.tokens(Told::Ack)),
        (vec![2, 3], vec![100, 4])
    );
}

/// Sends numbers through steps and a batcher that all fail now and then, from a queue that takes
/// them back. Each key's numbers must be stored in order, apart from repeats.
async fn order_holds_on_a_queue(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (queue, stored, keys) = (BlockingQueue::unbounded(), Log::new(), random.u64(1..5));
    let (odds, failures) = (random.u32(5..40), Arc::new(Mutex::new(random.fork())));
    let misbehave = async move || {
        let roll = failures.lock().u32(..odds * 2);
        match roll {
            0 => return Err(Failure::from("no")),
            1 => sleep(Duration::from_millis(1)).await,
            2 | 3 => tokio::task::yield_now().await,
            _ => {}
        }
        Ok(())
    };
    let (log, fails) = (stored.clone(), misbehave.clone());
    let (prepare, read) = (misbehave.clone(), misbehave.clone());
    let store = Batcher::new("b", async move |batch: &mut Batch<u64>| {
        fails().await?;
        Ok(batch.iter().for_each(|&n| log.push(n)))
    });
    let step = async move |it: &mut Message<u64>| misbehave().await.map(|()| it.data);
    let source = queue.acking_producer().requeue_max(Duration::from_millis(1));
    // With the default policy a failing message waits in its place. Otherwise its key is recalled.
    let source =
        if random.bool() { source.on_failure(Action::Requeue) } else { source.max_failures(1000) };
    let builder = Pipeline::builder("test").producer(source);
    let builder = builder
        .ordered_by(move |it| it.data % keys)
        .process(step.clone())
        .max_demand(random.usize(1..9));
    let builder = builder.then("second", step).failure_handler(async |_, _| Ok(()));
    let builder = if random.bool() {
        builder.then("parts", async |it| Ok([it.data])).flatten()
    } else {
        builder
    };
    let store = store
        .size(random.usize(1..9))
        .timeout(Duration::from_millis(1))
        .concurrency(random.usize(1..4));
    let builder = match random.u8(..4) {
        0 => builder.prepare(async move |_| prepare().await),
        1 => builder.tee(
            Batcher::new("audit", async move |_: &mut Batch<u64>| prepare().await)
                .timeout(Duration::from_millis(2)),
        ),
        _ => builder,
    };
    let mut reader = tokio::task::JoinSet::new();
    let pipeline = if random.u8(..3) > 0 {
        builder.batcher(store).start().await.unwrap()
    } else {
        let ((pipeline, mut outputs), log) =
            (builder.start_stream().await.unwrap(), stored.clone());
        reader.spawn(async move {
            while let Some(mut output) = outputs.next().await {
                _ = match read().await {
                    Ok(()) => (log.push(output.data), output.ack().await).1,
                    Err(_) if output.data % 2 == 0 => continue,
                    Err(failure) => output.fail(failure).await,
                };
            }
        });
        pipeline
    };
    for n in 0..200 {
        queue.push(n).await.unwrap();
        if random.u8(..20) == 0 {
            tokio::task::yield_now().await;
        }
    }
    queue.close();
    let ended = tokio::time::timeout(SECOND * 60, pipeline.join()).await;
    ended.unwrap_or_else(|_| panic!("seed {seed} hung: {:?}", pipeline.stats())).unwrap();
    let mut seen = HashSet::new();
    let firsts = Vec::from_iter(stored.all().into_iter().filter(|&n| seen.insert(n)));

    let mut seen = HashSet::new();
    let lasts = Vec::from_iter(stored.all().into_iter().rev().filter(|&n| seen.insert(n)));
    // A reader is given later outputs before the pipeline has heard that it has dropped one.
    let in_order = |key| {
        (!reader.is_empty() || firsts.iter().filter(|&n| n % keys == key).is_sorted())
            && lasts.iter().rev().filter(|&n| n % keys == key).is_sorted()
    };
    assert!(firsts.len() == 200 && (0..keys).all(in_order), "seed {seed}: {:?}", stored.all());
}

#[tokio::test(start_paused = true)]
async fn order_holds_through_requeues_to_a_queue() {
    for seed in 0..seeds(150) {
        order_holds_on_a_queue(seed).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn order_holds_through_requeues_to_a_queue_on_many_threads() {
    futures::stream::iter(0..seeds(60)).for_each_concurrent(8, order_holds_on_a_queue).await;
}

#[tokio::test(start_paused = true)]
async fn a_source_that_restores_no_order_has_nothing_recalled() {
    let source = Recorder { restores_order: false, ..Recorder::new() };
    let builder = source.ordered_pipeline(&[1, 2, 3, 4, 5]).process(async |message| {
        sleep(SECOND).await;
        match message.data {
            1 => Err("the database is down".into()),
            3 => Ok(message.release().await?),
            _ => Ok(()),
        }
    });
    builder.start().await.unwrap().join().await.unwrap();
    let (ack, requeue, release) = (Told::Ack, Told::Requeue, Told::Release);
    assert_eq!(source.told.all(), [(1, requeue), (2, ack), (3, release), (4, ack), (5, ack)]);
}

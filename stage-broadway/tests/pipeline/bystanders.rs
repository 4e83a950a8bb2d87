//! No message is failed, run again or kept waiting for another's fault.

use crate::fixtures::*;
use futures::StreamExt;
use stage_broadway::{Action, Batch, Batcher, Failure, Message, Pipeline, Producer, Retry, Step};
use stage_producers::BlockingQueue;
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn no_handler_starts_after_too_many_failures() {
    for (in_batcher, has_source) in [(false, false), (false, true), (true, true)] {
        let (source, calls, (sender, producer)) =
            (Recorder::new(), Log::new(), stage_producers::channel(1000));
        let acker = source.acker();
        for n in 0..1000 {
            sender
                .try_send(if has_source { acker.message(n, n) } else { Message::new(n) })
                .unwrap();
        }
        let log = calls.clone();
        let store = move |n| Err::<u64, _>(Failure::from((log.push(n), "the database is down").1));
        let builder =
            Pipeline::builder("test").producer(producer).max_consecutive_failures(2).concurrency(1);
        let builder = match in_batcher {
            false => builder.process(async move |it| store(it.data)),
            true => builder.process(pass).batcher(
                Batcher::new("b", async move |it: &mut Batch<u64>| store(it[0]).map(drop)).size(1),
            ),
        };
        let error = builder.start().await.unwrap().join().await.unwrap_err();
        assert_eq!(
            (calls.all(), error.report().failed, error.report().released),
            (vec![0, 1], 2, 998)
        );
        assert_eq!(source.tokens(Told::Release).len(), if has_source { 998 } else { 0 });
    }
}

#[tokio::test(start_paused = true)]
async fn failures_among_the_successes_of_a_batch_are_not_in_a_row() {
    let batcher = Batcher::new("b", async |batch: &mut Batch<u64>| {
        Ok((0..batch.len()).step_by(2).for_each(|index| batch.fail(index, "no")))
    });
    let builder =
        Recorder::new().pipeline(0..300).max_consecutive_failures(2).concurrency(1).process(pass);
    assert_eq!(builder.batcher(batcher).start().await.unwrap().join().await.unwrap().failed, 150);
}

#[tokio::test(start_paused = true)]
async fn a_message_whose_failure_handler_fails_comes_back_ever_more_slowly_and_holds_up_no_other() {
    for place in ["step", "part", "batch"] {
        let (queue, tries, began) = (BlockingQueue::unbounded(), Log::new(), Instant::now());
        let log = tries.clone();
        let work = move |n: u64| match n {
            0 => Err(Failure::from((log.push(began.elapsed().as_millis()), "no").1)),
            n => Ok(n),
        };
        let builder = Pipeline::builder("test").producer(queue.acking_producer()).concurrency(1);
        let builder = match place {
            "step" => builder.process(async move |it| work(it.data)),
            "part" => builder
                .process(async |it| Ok([it.data]))
                .flatten()
                .then("work", async move |it| work(it.data)),
            _ => builder.process(pass).batcher(
                Batcher::new("b", async move |it: &mut Batch<u64>| work(it[0]).map(drop)).size(1),
            ),
        };
        let pipeline =
            builder.failure_handler(async |_, _| Err("also down".into())).start().await.unwrap();
        queue.push(0).await.unwrap();
        sleep(SECOND * 120).await;
        let waits = Vec::from_iter(tries.all().windows(2).map(|pair| pair[1] - pair[0]));
        let mut bounds =
            waits.iter().zip([1, 2, 4, 8, 16, 32, 60, 60].map(|it| it * 500..=it * 1000 + 2));
        assert!(
            waits.len() >= 6 && bounds.all(|(wait, it)| it.contains(wait)),
            "{place}: {waits:?}"
        );

        queue.push(1).await.unwrap();
        quiesce().await;
        let began = Instant::now();
        assert_eq!(pipeline.shutdown().await.unwrap().succeeded, 1);
        assert_eq!(began.elapsed().as_millis(), 0);
        sleep(SECOND * 60).await;
        assert_eq!(queue.try_pop().unwrap(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_handler_that_hangs_on_one_item_holds_up_only_its_key() {
    let source = Recorder::new();
    let batcher = Batcher::new("b", async |batch: &mut Batch<u64>| {
        let bad = Vec::from_iter((0..batch.len()).filter(|&at| matches!(batch[at], 101 | 301)));
        Ok(bad.into_iter().for_each(|at| batch.fail(at, "no")))
    });
    let builder =
        source.ordered_pipeline(&[100, 101, 102, 200, 301, 103, 400]).concurrency(1).process(pass);
    let builder = builder.batcher(batcher.size(7)).failure_handler_timeout(HOUR);
    let builder = builder.failure_handler(async |message, _| {
        message.on_failure(Action::Reject);
        Ok(sleep(HOUR * 2 * u32::from(message.data == 101)).await)
    });
    let pipeline = builder.start().await.unwrap();
    quiesce().await;
    assert_eq!(
        (source.tokens(Told::Ack), source.tokens(Told::Reject)),
        (vec![100, 200, 400], vec![301])
    );
    pipeline.join().await.unwrap();
    assert_eq!(
        (source.tokens(Told::Requeue), source.tokens(Told::Release)),
        (vec![101], vec![102, 103])
    );
}

#[tokio::test(start_paused = true)]
async fn later_batches_run_while_the_failure_handler_has_an_item() {
    let source = Recorder::new();
    let batcher = Batcher::new("b", async |it: &mut Batch<u64>| {
        Ok(if it[0] == 0 {
            it.fail(0, "no")
        })
    });
    let builder = source.pipeline(0..1000).concurrency(1).process(pass).batcher(batcher);
    let _pipeline =
        builder.failure_handler(async |_, _| Ok(sleep(HOUR).await)).start().await.unwrap();
    quiesce().await;
    assert_eq!(source.tokens(Told::Ack).len(), 999);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_map_loses_one_event_and_counts_it() {
    let source = stage_producers::iter(0..10_u64)
        .map(|n| if n == 3 { panic!("three") } else { Message::new(n) });
    let pipeline = Pipeline::builder("test").producer(source).process(pass).start().await.unwrap();
    assert_eq!((pipeline.join().await.unwrap().succeeded, pipeline.stats().discarded), (9, 1));
}

#[tokio::test(start_paused = true)]
async fn a_stop_does_not_wait_for_a_retry_that_is_due_after_its_deadline() {
    for (place, fails_during_the_stop) in
        ["prepare", "step", "batch"].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (source, failed) = (Recorder::new(), Log::new());
        let work = async move |here: &str| {
            sleep(SECOND * u32::from(here == place && fails_during_the_stop)).await;
            if here == place { Err(Failure::retry_after("busy", HOUR)) } else { Ok(()) }
        };
        let messages = stage_producers::iter([source.acker().message(1, 1), Message::new(2)]);
        let builder = Pipeline::builder("test").producer(messages).producer(then_silence(vec![]));
        let builder =
            builder.retry(Retry::attempts(5)).prepare(async move |_| work("prepare").await);
        let batcher = Batcher::new("b", async move |_: &mut Batch<()>| work("batch").await);
        let builder = builder
            .process(async move |_| work("step").await)
            .batcher(batcher.size(2).retry(Retry::attempts(5)));
        let log = failed.clone();
        let builder = builder.failure_handler(async move |it, failure| {
            Ok(log.push((it.data, it.attempt(), failure.to_string())))
        });
        let pipeline = builder.start().await.unwrap();
        quiesce().await;
        let (began, report) = (Instant::now(), pipeline.shutdown().await.unwrap());
        assert!(began.elapsed() <= SECOND && !report.deadline_reached, "{place}");
        let expected =
            if place.contains("batch") { "batcher `b`: busy" } else { "step `processors`: busy" }
                .to_owned();
        assert_eq!(
            (source.told.all(), failed.all()),
            (vec![(1, Told::Release)], vec![(2, 1, expected)]),
            "{place}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_failure_handler_s_timeout_holds_in_steps_and_for_parts() {
    for splits in [false, true] {
        let source = Recorder::new();
        let builder = source.pipeline(0..3).process(pass);
        let builder = match splits {
            true => builder.then("split", async |it| Ok([it.data; 2])).flatten(),
            false => builder,
        };
        let builder =
            builder.then("b", async |it| if it.data == 1 { Err("no".into()) } else { Ok(()) });
        let builder = builder.failure_handler(async |_, _| std::future::pending().await);
        let (began, pipeline) =
            (Instant::now(), builder.failure_handler_timeout(HOUR).start().await);
        assert_eq!(pipeline.unwrap().join().await.unwrap().succeeded, 2);
        assert_eq!((began.elapsed().as_secs(), source.tokens(Told::Requeue)), (3600, vec![1]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stuck_key_of_a_batcher_s_own_holds_up_none_of_many_others() {
    const LAST: u64 = 100_000;
    let source = Recorder::new();
    let batcher = Batcher::new("b", async |batch: &mut Batch<u64>| {
        Ok(sleep(HOUR * u32::from(batch[0] == 0)).await)
    });
    let batcher = batcher.size(1).concurrency(2).ordered_by(|n| n % LAST);
    let builder = source.pipeline(0..=LAST).concurrency(1).process(pass).batcher(batcher);
    let pipeline = builder.start().await.unwrap();
    sleep(HOUR / 2).await;
    assert_eq!(pipeline.stats().succeeded, LAST - 1);
    pipeline.join().await.unwrap();
    assert_eq!(source.tokens(Told::Ack)[LAST as usize - 1..], [0, LAST]);
}

/// The first ten have one key and fill the budget. All but the first have succeeded, and wait for it.
#[tokio::test(start_paused = true)]
async fn messages_behind_one_that_is_with_the_failure_handler_use_the_room_for_waiting() {
    for in_tee in [false, true] {
        let source = Recorder::new();
        let batcher = Batcher::new("b", async |batch: &mut Batch<u64>| {
            Ok(if batch[0] == 0 {
                batch.fail(0, "no")
            })
        });
        let builder = source.pipeline(0..100).max_in_flight(10).max_waiting(50).concurrency(1);
        let builder = builder.ordered_by(|message| message.data.max(9)).process(pass);
        let builder = match in_tee {
            true => builder.tee(batcher.size(10)),
            false => builder.batcher(batcher.size(10)),
        };
        let builder = builder.failure_handler(async |_, _| std::future::pending().await);
        let _pipeline = builder.start().await.unwrap();
        sleep(HOUR).await;
        assert_eq!(source.tokens(Told::Ack), Vec::from_iter(10..100), "in a tee: {in_tee}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_item_s_named_delay_is_its_own_and_its_key_s() {
    let (stored, began) = (Log::new(), Instant::now());
    let log = stored.clone();
    let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
        if batch.attempt() > 1 {
            return Ok(log.push((batch.to_vec(), began.elapsed().as_secs() / 60)));
        }
        batch.fail(0, Failure::retry_after("busy", HOUR));
        batch.fail(2, "reset");
        Ok(batch.fail(3, Failure::retry_after("busy", HOUR / 6)))
    });
    let builder =
        Recorder::new().ordered_pipeline(&[100, 200, 300, 400, 101]).concurrency(1).process(pass);
    builder.batcher(batcher.retry(Retry::attempts(2))).start().await.unwrap().join().await.unwrap();
    assert_eq!(stored.all(), [(vec![300], 0), (vec![400], 10), (vec![100, 101], 60)]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_closing_rule_fails_only_the_item_that_it_was_called_for() {
    for bad in [0, 7] {
        let source = Recorder::new();
        let batcher = collecting("b")
            .0
            .close_when(move |items| items.last().is_some_and(|&n| 1 / (n ^ bad) > 1));
        let builder = source.pipeline(0..20).concurrency(1).process(pass).batcher(batcher);
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 19);
        assert_eq!(source.tokens(Told::Reject), [bad]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_handler_that_fails_does_not_hold_up_the_stream_s_reader() {
    let builder = Recorder::new().pipeline(0..50).process(pass);
    let builder = builder.failure_handler(async |_, _| Err("also down".into()));
    let ((_pipeline, mut outputs), began) = (builder.start_stream().await.unwrap(), Instant::now());
    while let Some(mut output) = outputs.next().await {
        output.fail("bad").await.unwrap();
    }
    assert!(began.elapsed() < SECOND, "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_failure_handler_that_hangs_after_a_flatten_is_named() {
    let builder = Recorder::new().pipeline(0..).process(async |it| Ok([it.data])).flatten();
    let builder = builder.then("work", async |_| Err::<(), _>("no".into()));
    let pipeline =
        builder.failure_handler(async |_, _| std::future::pending().await).start().await.unwrap();
    sleep(SECOND * 70).await;
    let stats = pipeline.stats();
    assert_eq!((stats.stalled, stats.settling), (Some(Step::FailureHandler), 0));
}

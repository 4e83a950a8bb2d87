use crate::fixtures::*;
use stage_broadway::{
    Action, Batch, Batcher, Failure, Lease, Message, Pipeline, Producer, Retry, Step, Trigger,
};
use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};
use tokio::time::{Instant, sleep};

/// The parts of 7 are 70, 71 and 72.
async fn three_parts(message: &mut Message<u64>) -> Result<Range<u64>, Failure> {
    Ok(message.data * 10..message.data * 10 + 3)
}

async fn that_many_parts(message: &mut Message<u64>) -> Result<Range<u64>, Failure> {
    Ok(0..message.data)
}

#[tokio::test(start_paused = true)]
async fn a_message_is_acked_once_when_its_last_part_has_succeeded() {
    let source = Recorder::new();
    let builder = source.pipeline([0, 3]).process(that_many_parts).flatten();
    let builder =
        builder.then("wait", async |part| Ok(sleep(SECOND * (part.data as u32 + 1)).await));
    let pipeline = builder.concurrency(3).start().await.unwrap();
    sleep(SECOND * 5 / 2).await;
    let stats = pipeline.stats();
    assert_eq!(source.tokens(Told::Ack), [0]);
    assert_eq!((stats.in_flight, stats.in_parts, stats.processing, stats.settling), (1, 1, 0, 0));
    assert_eq!((stats.flattens[0].parts, stats.flattens[0].in_flight), (3, 1));
    assert_eq!(stats.steps[1].succeeded, 2);
    assert_eq!(pipeline.join().await.unwrap().succeeded, 2);
    assert_eq!(source.told.all(), [(0, Told::Ack), (3, Told::Ack)]);
}

#[tokio::test(start_paused = true)]
async fn an_option_filters() {
    let (source, (batcher, batches)) = (Recorder::new(), collecting("b"));
    let builder = source.pipeline(0..6).concurrency(1);
    let builder = builder.process(async |it| Ok(Some(it.data).filter(|n| n % 2 == 1))).flatten();
    let report = builder.batcher(batcher).start().await.unwrap().join().await.unwrap();
    assert_eq!(batches.all(), [(vec![1, 3, 5], Trigger::Flush)]);
    assert_eq!((report.succeeded, source.tokens(Told::Ack).len()), (6, 6));
}

#[tokio::test(start_paused = true)]
async fn more_parts_than_the_budget_wait_for_no_batch_timeout() {
    for keys in [1, 1000] {
        let (source, (batcher, batches)) = (Recorder::new(), collecting("b"));
        let batcher = batcher.size(100).timeout(HOUR);
        let batcher = if keys > 1 { batcher.key(move |n| n % keys) } else { batcher };
        let builder =
            source.pipeline([50_000, 50_050, 1]).max_in_flight(1).process(that_many_parts);
        let began = Instant::now();
        builder.flatten().batcher(batcher).start().await.unwrap().join().await.unwrap();
        assert!(began.elapsed() < SECOND);
        assert_eq!(batches.all().iter().map(|batch| batch.0.len()).sum::<usize>(), 100_051);
        assert!(keys > 1 || batches.len() == 1002, "{}", batches.len());
        assert_eq!(source.tokens(Told::Ack), [50_000, 50_050, 1]);
    }
}

#[tokio::test(start_paused = true)]
async fn parts_are_drawn_only_as_there_is_room() {
    let drawn = Arc::new(AtomicU64::new(0));
    let count = drawn.clone();
    let stuck = Batcher::new("stuck", async |_: &mut Batch<u64>| Ok(sleep(HOUR).await)).size(10);
    let builder = Recorder::new().pipeline([1]).concurrency(1).process(async move |_| {
        let count = count.clone();
        Ok((0..).inspect(move |_| _ = count.fetch_add(1, SeqCst)))
    });
    let pipeline = builder.flatten().then("pass", pass).concurrency(2).batcher(stuck);
    let pipeline = pipeline.start().await.unwrap();
    sleep(SECOND).await;
    let stats = pipeline.stats();
    assert_eq!((stats.flattens[0].in_flight, stats.flattens[0].max_in_flight), (40, 40));
    assert_eq!(drawn.load(SeqCst), 41, "one is drawn ahead, to see whether there are more");
    assert_eq!(stats.bottleneck, Step::Batcher("stuck".into()));
}

#[tokio::test(start_paused = true)]
async fn a_failed_part_drops_the_waiting_ones_and_the_message_fails_after_the_running_ones() {
    let (source, events, began) = (Recorder::new(), Log::new(), Instant::now());
    let (started, failed) = (events.clone(), events.clone());
    let builder = source.pipeline([500]).process(that_many_parts).flatten();
    let builder = builder.then("work", async move |part| {
        started.push(format!("part {}", part.data));
        sleep(SECOND * [1, 5, 9][part.data as usize]).await;
        if part.data == 2 { Ok(()) } else { Err(Failure::permanent(format!("bad {}", part.data))) }
    });
    let builder = builder.concurrency(3).failure_handler(async move |message, failure| {
        failed.push(format!("{} at {:?}: {failure}", message.data, began.elapsed()));
        Ok(())
    });
    let report = builder.start().await.unwrap().join().await.unwrap();
    let mut events = events.all();
    events[..3].sort();
    assert_eq!(events, ["part 0", "part 1", "part 2", "500 at 9s: step `work`: bad 0"]);
    assert_eq!((report.failed, source.told.all()), (1, vec![(500, Told::Reject)]));
}

#[tokio::test(start_paused = true)]
async fn a_failed_part_does_not_wait_for_those_in_open_batches_or_between_tries() {
    let (source, (batcher, batches)) = (Recorder::new(), collecting("b"));
    let builder = source.pipeline([1, 2]).producer(then_silence(vec![])).process(three_parts);
    let builder = builder.flatten().then("work", async |part| match part.data {
        11 => Err(Failure::retry_after("later", HOUR)),
        12 => Err((sleep(SECOND).await, Failure::permanent("bad")).1),
        n => Ok(n),
    });
    let builder = builder.retry(Retry::attempts(2)).batcher(batcher.timeout(HOUR));
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND * 2).await;
    assert_eq!(source.told.all(), [(1, Told::Reject)]);
    pipeline.shutdown().await.unwrap();
    assert_eq!(batches.all(), [(vec![20, 21, 22], Trigger::Flush)]);
}

#[tokio::test(start_paused = true)]
async fn a_retry_repeats_one_part() {
    let seen = Log::new();
    let log = seen.clone();
    let builder = Recorder::new().pipeline([1]).process(three_parts).flatten();
    let builder = builder.then("work", async move |part| {
        log.push((part.data, part.attempt()));
        if (part.data, part.attempt()) == (11, 1) { Err("busy".into()) } else { Ok(()) }
    });
    let builder = builder.concurrency(1).retry(Retry::attempts(2));
    let report = builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(seen.all(), [(10, 1), (11, 1), (12, 1), (11, 2)]);
    assert_eq!((report.succeeded, report.retried), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn parts_of_parts_keep_their_key_s_order() {
    let seen = Log::new();
    let log = seen.clone();
    let builder = Recorder::new().pipeline(1..=8).ordered_by(|it| it.data % 2).process(three_parts);
    let builder =
        builder.flatten().then("again", three_parts).flatten().then("work", async move |part| {
            sleep(SECOND * (part.data * 7 % 5) as u32).await;
            log.push(part.data);
            Ok(())
        });
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 8);
    let (even, odd): (Vec<_>, Vec<_>) = seen.all().into_iter().partition(|n| n / 100 % 2 == 0);
    assert!(even.len() == 36 && odd.len() == 36 && even.is_sorted() && odd.is_sorted());
}

#[tokio::test(start_paused = true)]
async fn the_next_message_of_a_key_waits_to_see_whether_a_failed_one_goes_back() {
    for (action, in_batcher) in
        [Action::Requeue, Action::Ack].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (source, seen) = (Recorder::new(), Log::new());
        let log = seen.clone();
        let work = move |part: u64| {
            log.push(part);
            if part == 1011 { Err(Failure::from("bad")) } else { Ok(part) }
        };
        let builder = source.ordered_pipeline(&[101, 102, 201]).process(three_parts).flatten();
        let builder = match in_batcher {
            false => builder.then("work", async move |part| work(part.data)),
            true => builder.batcher(
                Batcher::new("b", async move |it: &mut Batch<u64>| work(it[0]).map(drop)).size(1),
            ),
        };
        let builder = builder.failure_handler(async move |message, _| {
            message.on_failure(action);
            Ok(sleep(SECOND).await)
        });
        builder.start().await.unwrap().join().await.unwrap();
        let of_key = Vec::from_iter(seen.all().into_iter().filter(|&n| n < 2000));
        let (parts, told): (&[u64], _) = match action {
            Action::Ack => (&[1010, 1011, 1020, 1021, 1022], [Told::Ack, Told::Ack]),
            _ => (&[1010, 1011], [Told::Requeue, Told::Release]),
        };
        assert_eq!(of_key, parts);
        assert_eq!(source.told.all(), [(201, Told::Ack), (101, told[0]), (102, told[1])]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_finishes_a_large_message_or_hands_it_back_whole_at_the_deadline() {
    for (parts, told) in [(100, Told::Ack), (1_000_000, Told::Release)] {
        let source = Recorder::new();
        let builder =
            source.pipeline([parts]).process(that_many_parts).flatten().then("slow", slow);
        let pipeline = builder.concurrency(5).start().await.unwrap();
        sleep(SECOND * 3).await;
        let report = pipeline.shutdown().await.unwrap();
        assert_eq!(
            (report.deadline_reached, source.told.all()),
            (told != Told::Ack, vec![(parts, told)])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_endless_message_does_not_keep_the_others_waiting() {
    let source = Recorder::new();
    let builder = source.pipeline([u64::MAX, 2, 3]).concurrency(1).process(that_many_parts);
    let _pipeline = builder.flatten().then("slow", slow).concurrency(100).start().await.unwrap();
    sleep(SECOND * 30).await;
    assert_eq!(source.tokens(Told::Ack), [2, 3]);
}

#[tokio::test(start_paused = true)]
async fn an_iterator_that_panics_fails_its_message_alone() {
    let source = Recorder::new();
    let builder = source
        .pipeline([1, 5])
        .process(async |message| Ok((0..message.data).inspect(|&n| assert!(n < 3, "no more"))));
    builder.flatten().start().await.unwrap().join().await.unwrap();
    assert_eq!((source.tokens(Told::Ack), source.tokens(Told::Reject)), (vec![1], vec![5]));
}

#[tokio::test(start_paused = true)]
async fn a_part_speaks_for_its_message() {
    let (source, lease, seen) = (Recorder::new(), Lease::new(), Log::new());
    let (acker, lost, log) = (source.acker(), lease.clone(), seen.clone());
    let messages = stage_producers::iter(1..=4).map(move |n| match acker.message(n, n) {
        message if n == 4 => message.with_lease(lease.clone()),
        message => message.with_redelivered(true),
    });
    let builder = Pipeline::builder("test").producer(messages).concurrency(1).process(three_parts);
    let builder = builder.flatten().then("work", async move |part| {
        log.push(part.data);
        assert_eq!(part.is_redelivered(), part.data < 40);
        match part.data {
            11 => part.on_failure(Action::Requeue),
            21 => part.ack().await?,
            31 => part.on_success(Action::Reject),
            40 => lost.mark_lost(),
            _ => {}
        }
        if matches!(part.data, 11 | 21) { Err("bad".into()) } else { Ok(()) }
    });
    let report = builder.concurrency(1).start().await.unwrap().join().await.unwrap();
    let mut told = source.told.all();
    told.sort();
    assert_eq!(told, [(1, Told::Requeue), (2, Told::Ack), (3, Told::Reject)]);
    assert_eq!((seen.all(), report.lost_leases), (vec![10, 11, 20, 21, 22, 30, 31, 32, 40], 1));
}

#[tokio::test(start_paused = true)]
async fn a_flush_closes_the_batch_after_the_last_part() {
    let (batcher, batches) = collecting("b");
    let builder =
        Pipeline::builder("test").producer(then_silence(vec![1])).process(async |message| {
            message.flush_batch();
            three_parts(message).await
        });
    let _pipeline = builder.flatten().batcher(batcher).start().await.unwrap();
    quiesce().await;
    assert_eq!(batches.all(), [(vec![10, 11, 12], Trigger::Flush)]);
}

#[tokio::test(start_paused = true)]
async fn the_test_kit_batches_all_parts_together() {
    let (batcher, batches) = collecting("b");
    let builder = Pipeline::builder("test").concurrency(1).process(three_parts).flatten();
    let pipeline = builder.then("slow", slow).concurrency(1).batcher(batcher.timeout(HOUR));
    let settled = pipeline.start_test().await.unwrap().send_batch([1, 2]).await;
    assert!(settled.iter().all(|it| it.outcome.is_success()));
    assert_eq!(batches.all(), [(vec![10, 11, 12, 20, 21, 22], Trigger::Flush)]);
}

#[tokio::test(start_paused = true)]
async fn links_out_of_place_fail_the_start() {
    let batcher = || Batcher::new("b", async |_: &mut Batch<Range<u64>>| Ok(()));
    let builder = || Pipeline::builder("test").process(three_parts).batcher(batcher());
    let error = builder().flatten().start().await.unwrap_err().to_string();
    assert!(error.contains("`flatten` is declared after a batcher"), "{error}");
    let error = builder().start_stream().await.unwrap_err().to_string();
    assert!(error.contains("use `tee`"), "{error}");
    let early = Pipeline::builder("test").update("early", async |_| Ok(())).process(pass);
    let error = early.start().await.unwrap_err().to_string();
    assert!(error.contains("`steps.early` is declared before `process`"), "{error}");
}

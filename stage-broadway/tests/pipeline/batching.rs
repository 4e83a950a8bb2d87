use crate::fixtures::*;
use stage_broadway::{Action, Batch, Batcher, Failure, Pipeline, Retry, Trigger};
use tokio::time::{Instant, sleep};

/// Sends these numbers through a batcher, in order, and gives the reasons of the failures.
async fn run(numbers: &[u64], batcher: Batcher<u64>) -> Vec<(u64, String)> {
    let failures = Log::new();
    let log = failures.clone();
    let builder = Recorder::new().pipeline(numbers.to_vec()).concurrency(1).process(pass);
    let builder = builder.batcher(batcher).failure_handler(async move |message, failure| {
        log.push((message.data, failure.to_string()));
        Ok(())
    });
    builder.start().await.unwrap().join().await.unwrap();
    failures.all()
}

#[tokio::test(start_paused = true)]
async fn batches_close_by_size_and_the_last_at_the_end_of_input() {
    let ((batcher, batches), began) = (collecting("b"), Instant::now());
    run(&[1, 2, 3], batcher.size(2)).await;
    assert_eq!(batches.all(), [(vec![1, 2], Trigger::Size), (vec![3], Trigger::Flush)]);
    assert!(began.elapsed().is_zero());
}

#[tokio::test(start_paused = true)]
async fn weight_is_a_hard_limit() {
    let (batcher, batches) = collecting("b");
    let failures = run(&[6, 6, 11, 3], batcher.weight(10, |n| *n)).await;
    assert_eq!(batches.all(), [(vec![6], Trigger::Weight), (vec![6, 3], Trigger::Flush)]);
    assert_eq!(
        failures,
        [(11, "batcher `b`: it weighs 11, over the batcher's `weight` limit of 10".into())]
    );
}

#[tokio::test(start_paused = true)]
async fn a_rule_can_close_a_batch() {
    let (batcher, batches) = collecting("b");
    run(&[1, 0, 2], batcher.close_when(|items| items.last() == Some(&0))).await;
    assert_eq!(batches.all(), [(vec![1, 0], Trigger::Rule), (vec![2], Trigger::Flush)]);
}

#[tokio::test(start_paused = true)]
async fn the_timeout_runs_from_a_batch_s_first_message() {
    let (batcher, batches) = collecting("b");
    let pipeline = Pipeline::builder("test").process(pass).batcher(batcher).start().await.unwrap();
    sleep(SECOND * 5).await;
    for n in 1..=3 {
        pipeline.push(n.into()).await.unwrap();
        sleep(SECOND * 6 / 10).await;
    }
    assert_eq!(batches.all(), [(vec![1, 2], Trigger::Timeout)]);
    sleep(SECOND / 2).await;
    assert_eq!(batches.all()[1], (vec![3], Trigger::Timeout));
}

#[tokio::test(start_paused = true)]
async fn a_batch_tells_its_batcher_and_key() {
    let seen = Log::new();
    let log = seen.clone();
    let batcher = Batcher::new("parity", async move |batch: &mut Batch<u64>| {
        log.push((batch.batcher().to_owned(), batch.key::<bool>().copied(), batch.to_vec()));
        Ok(())
    });
    run(&[1, 2, 3], batcher.key(|n| n % 2 == 0)).await;
    let expected =
        [("parity".into(), Some(false), vec![1, 3]), ("parity".into(), Some(true), vec![2])];
    assert_eq!(seen.all(), expected);
}

#[tokio::test(start_paused = true)]
async fn an_output_that_no_batcher_accepts_fails() {
    let failures = run(&[1, 2], collecting("even").0.when(|n| n % 2 == 0)).await;
    assert_eq!(
        failures,
        [(1, "step `processors`: no batcher accepts its output; add one without a `when`".into())]
    );
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_when_key_or_weight_fails_that_message_alone() {
    let check = |n: &u64, bad: u64| if *n == bad { panic!("bad {bad}") } else { true };
    let (batcher, batches) = collecting("b");
    let batcher = batcher.when(move |n| check(n, 1)).key(move |n| check(n, 2));
    let failures = run(&[0, 1, 2, 3, 4], batcher.weight(9, move |n| u64::from(check(n, 3)))).await;
    let places = [(1, "step `processors`"), (2, "batcher `b`"), (3, "batcher `b`")];
    assert_eq!(failures, places.map(|(n, place)| (n, format!("{place}: panicked: bad {n}"))));
    assert_eq!(batches.all(), [(vec![0, 4], Trigger::Flush)]);
}

#[tokio::test(start_paused = true)]
async fn a_message_can_flush_or_skip_its_batch() {
    let (batcher, batches) = collecting("b");
    let builder = Pipeline::builder("test").producer(then_silence(vec![1, 2, 3, 4])).concurrency(1);
    let builder = builder.process(async |message| {
        match message.data {
            2 => message.skip_batch(),
            3 => message.flush_batch(),
            _ => {}
        }
        Ok(message.data)
    });
    let pipeline = builder.batcher(batcher).start().await.unwrap();
    quiesce().await;
    assert_eq!(batches.all(), [(vec![1, 3], Trigger::Flush)]);
    assert_eq!(pipeline.stats().succeeded, 3);
}

#[tokio::test(start_paused = true)]
async fn only_the_failed_items_are_retried_and_others_run_meanwhile() {
    let seen = Log::new();
    let log = seen.clone();
    let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
        log.push((batch.attempt(), batch.to_vec()));
        for index in 0..batch.len() {
            match batch[index] {
                1 => batch.fail(index, "busy"),
                2 => batch.fail(index, Failure::permanent("bad")),
                _ => {}
            }
        }
        Ok(())
    });
    let failures = run(&[0, 1, 2, 3], batcher.size(3).retry(Retry::attempts(2))).await;
    assert_eq!(seen.all(), [(1, vec![0, 1, 2]), (1, vec![3]), (2, vec![1])]);
    assert_eq!(failures, [(2, "batcher `b`: bad".into()), (1, "batcher `b`: busy".into())]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_or_timeout_fails_that_batch_alone() {
    for concurrency in [1, 3] {
        let batcher = Batcher::new("b", async |batch: &mut Batch<u64>| {
            assert!(batch[0] != 0, "zero");
            sleep(HOUR * u32::from(batch[0] == 1)).await;
            Ok(())
        });
        let batcher = batcher.size(1).concurrency(concurrency).handler_timeout(SECOND);
        let expected = [
            (0, "batcher `b`: panicked: zero".into()),
            (1, "batcher `b`: timed out after 1s".into()),
        ];
        assert_eq!(run(&[0, 1, 2], batcher).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_fullest_batch_closes_early_when_open_ones_hold_the_budget() {
    let (batcher, batches) = collecting("b");
    let builder = Pipeline::builder("test").producer(then_silence(vec![10, 20, 21, 22, 11, 30]));
    let builder = builder.concurrency(1).max_in_flight(5).process(pass);
    let _pipeline = builder.batcher(batcher.key(|n| n / 10).timeout(HOUR)).start().await.unwrap();
    quiesce().await;
    assert_eq!(batches.all(), [(vec![20, 21, 22], Trigger::Budget)]);
}

#[tokio::test(start_paused = true)]
async fn an_idle_source_does_not_keep_a_busy_one_waiting_for_the_batch_timeout() {
    let builder =
        Recorder::new().pipeline(0..1000).producer(then_silence(vec![])).max_in_flight(40);
    let builder = builder.concurrency(2).process(pass).batcher(collecting("b").0.timeout(HOUR));
    let pipeline = builder.start().await.unwrap();
    quiesce().await;
    assert_eq!(pipeline.stats().received, 1000);
}

#[tokio::test(start_paused = true)]
async fn batches_fill_by_size_under_the_default_budget() {
    let (batcher, batches) = collecting("b");
    let builder =
        Recorder::new().pipeline(0..16_000).process(pass).batcher(batcher.key(|n| n % 16));
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(batches.all().iter().filter(|batch| batch.1 == Trigger::Size).count(), 160);
}

#[tokio::test(start_paused = true)]
async fn a_batcher_runs_as_many_handlers_as_its_concurrency() {
    let gauge = Gauge::default();
    let inside = gauge.clone();
    let batcher = Batcher::new("b", async move |_: &mut Batch<u64>| {
        inside.during(SECOND).await;
        Ok(())
    });
    run(&(0..50).collect::<Vec<_>>(), batcher.size(2).concurrency(3)).await;
    assert_eq!(gauge.peak(), 3);
}

#[tokio::test(start_paused = true)]
async fn items_that_were_taken_are_tried_again_only_if_they_are_put_back() {
    for (puts_back, tries) in [(false, vec![vec![1, 2]]), (true, vec![vec![1, 2], vec![2]])] {
        let seen = Log::new();
        let log = seen.clone();
        let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
            let items = batch.take_items();
            log.push(items.clone());
            batch.fail(items.len() - 1, "busy");
            if puts_back {
                batch.put_back(items);
            }
            Ok(())
        });
        assert_eq!(
            run(&[1, 2], batcher.retry(Retry::attempts(2))).await,
            [(2, "batcher `b`: busy".into())]
        );
        assert_eq!(seen.all(), tries);
    }
}

#[tokio::test(start_paused = true)]
async fn putting_back_other_items_fails_the_batch() {
    let batcher = Batcher::new("b", async |batch: &mut Batch<u64>| Ok(batch.put_back(vec![7, 8])));
    assert_eq!(
        run(&[1], batcher).await,
        [(1, "batcher `b`: panicked: 2 items were put back into a batch of 1".into())]
    );
}

#[tokio::test(start_paused = true)]
async fn a_batch_handler_sees_redeliveries_and_chooses_what_each_source_is_told() {
    let batcher = Batcher::new("b", async |batch: &mut Batch<u64>| {
        for (index, n) in batch.take_items().into_iter().enumerate() {
            assert_eq!(batch.is_redelivered(index), n == 2);
            batch.on_failure(index, Action::RequeueAfter(HOUR));
            match n {
                2 => batch.on_success(index, Action::Reject),
                3 => batch.fail(index, "no"),
                _ => {}
            }
        }
        Ok(())
    });
    let pipeline =
        Pipeline::builder("test").process(pass).batcher(batcher).start_test().await.unwrap();
    let settled = pipeline.send_batch_with([1, 2, 3], |message| {
        let again = message.data == 2;
        message.with_redelivered(again)
    });
    let actions = Vec::from_iter(settled.await.into_iter().filter_map(|it| it.action));
    assert_eq!(actions, [Action::Ack, Action::Reject, Action::RequeueAfter(HOUR)]);
}

#[tokio::test(start_paused = true)]
async fn applied_results_fail_their_own_items_and_too_few_fail_all() {
    let source = Recorder::new();
    let batcher = Batcher::new("out", async |batch: &mut Batch<u64>| {
        let results =
            batch.iter().filter(|&&n| n != 5).map(|n| if n % 2 == 0 { Ok(()) } else { Err("odd") });
        batch.apply(Vec::from_iter(results))
    });
    source
        .pipeline(0..8)
        .concurrency(1)
        .process(pass)
        .batcher(batcher.size(4).search(false))
        .start()
        .await
        .unwrap()
        .join()
        .await
        .unwrap();
    assert_eq!(source.tokens(Told::Ack), [0, 2]);
}

use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, Message, Pipeline, Producer, Retry, Step};
use tokio::time::{Instant, sleep};

fn stuck() -> Batcher<u64> {
    Batcher::new("stuck", async |_: &mut Batch<u64>| Ok(sleep(HOUR).await)).size(5000)
}

#[tokio::test(start_paused = true)]
async fn a_stuck_batcher_holds_only_a_few_closed_batches_whatever_closed_them() {
    let failing = Batcher::new("stuck", async |_: &mut Batch<u64>| {
        Err(stage_broadway::Failure::retry_after("down", HOUR))
    });
    let cases = [
        ("weight", stuck().weight(8, |_| 1)),
        ("rule", stuck().close_when(|items| items.len() == 8)),
        ("flush", stuck()),
        ("parts", stuck().weight(8, |_| 1)),
        ("retries", failing.size(5000).weight(8, |_| 1).retry(Retry::attempts(9))),
    ];
    for (case, batcher) in cases {
        let builder = Recorder::new().pipeline(0..).concurrency(4).process(async move |message| {
            if case == "flush" && message.data % 8 == 7 {
                message.flush_batch();
            }
            Ok(message.data)
        });
        let builder = match case {
            "parts" => builder
                .then("split", async |_| Ok(0..u64::MAX))
                .flatten()
                .then("pass", pass)
                .concurrency(4),
            _ => builder,
        };
        let pipeline = builder.batcher(batcher).start().await.unwrap();
        sleep(SECOND * 30).await;
        let stats = pipeline.stats();
        assert!(stats.batchers[0].in_flight <= 4 * 8 + 2 * 40, "{case}: {stats:?}");
        let cause = if case == "retries" { Step::Retries } else { Step::Batcher };
        assert_eq!(stats.bottleneck, cause("stuck".into()));
    }
}

#[tokio::test(start_paused = true)]
async fn intake_stops_at_the_weight_limit_and_fetches_little_beyond_it() {
    let fetched = Log::new();
    let log = fetched.clone();
    let source = stage_producers::iter(0..).map(move |n| Message::new((log.push(n), n).1));
    let builder = Pipeline::builder("test").producer(source).max_in_flight_weight(10_500, |_| 1000);
    let pipeline = builder.process(pass).batcher(stuck()).start().await.unwrap();
    sleep(SECOND * 30).await;
    let stats = pipeline.stats();
    assert_eq!((stats.in_flight, stats.in_flight_weight, fetched.len()), (10, 10_000, 11));
    assert_eq!(stats.bottleneck, Step::Batcher("stuck".into()));
}

#[tokio::test(start_paused = true)]
async fn a_message_over_the_limit_goes_through_alone_and_no_batch_waits_for_its_timeout() {
    for seed in 0..50 {
        let (mut random, in_flight, began) =
            (fastrand::Rng::with_seed(seed), Log::new(), Instant::now());
        let mut weights = || {
            Vec::from_iter(
                (0..100).map(|_| if random.u8(..10) == 0 { 500 } else { random.u64(..60) }),
            )
        };
        let source = Recorder::new();
        let builder = source.pipeline(weights()).producer(source.source(weights()));
        let builder = builder.max_in_flight_weight(100, |message| message.data).process(slow);
        let pipeline = builder.batcher(collecting("b").0.timeout(HOUR)).start().await.unwrap();
        pipeline.push(Message::new(700)).await.unwrap();
        while tokio::time::timeout(SECOND / 3, pipeline.join()).await.is_err() {
            let stats = pipeline.stats();
            in_flight.push((stats.in_flight, stats.in_flight_weight));
        }
        assert!(
            in_flight.all().iter().all(|&(count, weight)| weight <= 100 || count == 1),
            "seed {seed}"
        );
        assert!(in_flight.all().iter().any(|&(count, _)| count > 1), "seed {seed}");
        assert!(pipeline.stats().succeeded == 201 && began.elapsed() < SECOND * 400, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_weighing_fails_that_message_and_a_deadline_returns_those_that_wait() {
    let source = Recorder::new();
    let builder = source
        .pipeline(0..)
        .max_in_flight_weight(5, |it| 3 * it.data / it.data)
        .shutdown_timeout(SECOND);
    let pipeline = builder.process(pass).batcher(stuck()).start().await.unwrap();
    quiesce().await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((source.tokens(Told::Reject), pipeline.stats().in_flight_weight), (vec![0], 0));
    assert!(report.released >= 2 && source.tokens(Told::Release).len() as u64 == report.released);
}

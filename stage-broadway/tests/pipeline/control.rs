use crate::fixtures::*;
use stage_broadway::{Message, Pipeline, PushError, RateLimit, Status};
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn a_pause_finishes_what_was_received_and_takes_no_more() {
    let pipeline =
        Recorder::new().pipeline(0..100).concurrency(2).process(slow).start().await.unwrap();
    quiesce().await;
    pipeline.pause();
    sleep(HOUR).await;
    let stats = pipeline.stats();
    assert_eq!((stats.received, stats.succeeded), (20, 20));
    assert_eq!((stats.status, stats.sources[0].status), (Status::Paused, Status::Paused));
    pipeline.resume();
    assert_eq!(pipeline.join().await.unwrap().succeeded, 100);
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_is_shared_by_all_sources_and_fetches_little_ahead() {
    let source = Recorder::new();
    let builder = source.pipeline(0..).producer(source.source(1000..)).concurrency(8).process(pass);
    let pipeline = builder.rate_limit(RateLimit::per_second(5)).start().await.unwrap();
    sleep(SECOND * 19 / 2).await;
    let stats = pipeline.stats();
    assert_eq!(stats.succeeded, 50);
    assert!(stats.in_flight <= 15, "{stats:?}");
    assert!((20..=30).contains(&source.tokens(Told::Ack).iter().filter(|&&n| n < 1000).count()));
}

#[tokio::test(start_paused = true)]
async fn a_new_rate_limit_applies_at_once() {
    let builder = Recorder::new().pipeline(0..1000).rate_limit(RateLimit::new(1, HOUR));
    let pipeline = builder.process(pass).start().await.unwrap();
    sleep(SECOND * 10).await;
    assert_eq!(pipeline.stats().succeeded, 1);
    pipeline.set_rate_limit(RateLimit::per_second(100)).unwrap();
    quiesce().await;
    assert_eq!(pipeline.stats().succeeded, 101);
    pipeline.set_rate_limit(None).unwrap();
    quiesce().await;
    assert_eq!(pipeline.stats().succeeded, 1000);
}

#[tokio::test(start_paused = true)]
async fn pushes_wait_for_room_and_come_back_when_refused() {
    let pipeline = Pipeline::builder("test").max_in_flight(1).process(slow).start().await.unwrap();
    let mut accepted = 0;
    while pipeline.try_push(Message::new(accepted)).is_ok() {
        accepted += 1;
        tokio::task::yield_now().await;
    }
    assert!(matches!(pipeline.try_push(Message::new(99)), Err(PushError::Full(m)) if m.data == 99));
    let mut message = Message::new(7);
    let outcome = message.outcome();
    pipeline.push(message).await.unwrap();
    assert!(outcome.await.is_success());
    assert_eq!(pipeline.shutdown().await.unwrap().succeeded, accepted + 1);
    assert!(
        matches!(pipeline.push(Message::new(8)).await, Err(PushError::Closed(m)) if m.data == 8)
    );
}

#[tokio::test(start_paused = true)]
async fn pushes_and_a_busy_source_do_not_starve_each_other() {
    let source = Recorder::new();
    let pipeline = source.pipeline(0..).concurrency(1).process(slow).start().await.unwrap();
    for n in 0..100 {
        pipeline.push(Message::new(n)).await.unwrap();
    }
    assert!((25..200).contains(&source.told.all().len()), "{}", source.told.all().len());
}

#[tokio::test(start_paused = true)]
async fn bad_settings_are_named() {
    let builder = || Recorder::new().pipeline(0..1).process(pass);
    let cases = [
        (builder().concurrency(0), "`concurrency` is 0; set it between 1 and 1000000"),
        (builder().max_demand(0), "`max_demand`"),
        (builder().max_in_flight(0), "`max_in_flight`"),
        (builder().timeout(std::time::Duration::ZERO), "`timeout` is zero"),
        (builder().rate_limit(RateLimit::per_second(0)), "`rate_limit.count`"),
        (builder().retry(stage_broadway::Retry::attempts(0)), "`retry.attempts`"),
        (builder().producers(0, |_| then_silence(vec![])), "`producers`"),
        (builder().batcher(collecting("b").0.size(0)), "`batchers.b.size`"),
        (
            builder().batcher(collecting("b").0).batcher(collecting("b").0),
            "`batchers.b` is there twice",
        ),
        (
            builder().stop_on_signal().batcher(collecting("b").0.weight(0, |_| 0)),
            "`batchers.b.weight`",
        ),
    ];
    for (builder, expected) in cases {
        let error = builder.start().await.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let error = Recorder::new().pipeline(0..1).start().await.unwrap_err();
    assert!(error.to_string().contains("`process` is missing"));
    assert!(builder().start().await.unwrap().set_concurrency(0).is_err());
}

#[tokio::test(start_paused = true)]
async fn the_largest_settings_allocate_nothing_up_front() {
    let builder = Recorder::new().pipeline(0..10).concurrency(1_000_000).max_demand(1_000_000);
    let batcher = collecting("b")
        .0
        .size(100_000_000)
        .concurrency(1_000_000)
        .timeout(std::time::Duration::MAX);
    let pipeline = builder.process(pass).batcher(batcher).start().await.unwrap();
    assert_eq!(pipeline.join().await.unwrap().succeeded, 10);
}

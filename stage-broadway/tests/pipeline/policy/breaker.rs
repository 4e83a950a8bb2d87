//! Each call is judged by what it shows about the service.

use super::source::*;
use crate::fixtures::*;
use stage_broadway::{
    CircuitBreaker, Failure, Message, Pipeline, PipelineBuilder, Producer, Retry,
};
use tokio::time::{Instant, sleep, timeout};

fn guarded(count: u64) -> PipelineBuilder<u64> {
    let builder =
        Pipeline::builder("test").producer(stage_producers::iter(0..count).map(Message::new));
    builder.concurrency(4).retry(Retry::attempts(3)).circuit_breaker(CircuitBreaker::default())
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_fails_for_good_is_followed_by_the_next_at_once() {
    let began = Instant::now();
    let builder = guarded(100).process(async move |it| match it.data {
        _ if began.elapsed() < SECOND * 5 => Err("away".into()),
        0..90 => Err(Failure::permanent("bad")),
        _ => Ok(()),
    });
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 10);
    assert!(began.elapsed() < SECOND * 20, "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn bad_messages_do_not_keep_it_open_for_good() {
    let builder = guarded(8).process(async |_| Err::<(), _>("bad".into()));
    let report = timeout(HOUR * 4, builder.start().await.unwrap().join()).await;
    assert_eq!(report.unwrap().unwrap().failed, 8);
}

#[tokio::test(start_paused = true)]
async fn messages_that_fail_beside_successes_do_not_open_it() {
    let log = logged(async {
        let builder = guarded(80)
            .process(async |it| if it.data % 10 == 0 { Err("bad".into()) } else { Ok(()) });
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 8);
    });
    assert!(!log.await.contains("opened"));
}

#[tokio::test(start_paused = true)]
async fn late_failures_of_an_outage_that_is_over_do_not_open_it_again() {
    let log = logged(async {
        let began = Instant::now();
        let builder = guarded(30).concurrency(20).process(async move |it| {
            let is_away = began.elapsed() < SECOND / 4;
            sleep(if is_away && it.data >= 10 { MINUTE } else { SECOND / 10 }).await;
            if is_away { Err("away".into()) } else { Ok(()) }
        });
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 30);
    });
    let log = log.await;
    let opened = Vec::from_iter(log.lines().filter(|line| line.contains("breaker opened")));
    assert!(opened.len() == 1 && opened[0].contains("away"), "{log}");
}

#[tokio::test(start_paused = true)]
async fn an_outage_behind_prepare_opens_it() {
    let (began, calls) = (Instant::now(), Log::new());
    let log = calls.clone();
    let builder = guarded(200).max_demand(3).prepare(async move |_| match began.elapsed() < HOUR {
        true => Err((log.push(()), "away").1.into()),
        false => Ok(()),
    });
    let pipeline = builder.process(pass).start().await.unwrap();
    sleep(HOUR / 2).await;
    assert!(pipeline.stats().steps[0].circuit_open && calls.len() < 600, "{}", calls.len());
    assert!(pipeline.join().await.unwrap().failed <= 12);
}

#[tokio::test(start_paused = true)]
async fn an_open_breaker_that_holds_nothing_leaves_the_pipeline_ready() {
    let builder = Pipeline::builder("test").circuit_breaker(CircuitBreaker::default());
    let pipeline = builder.process(async |_| Err::<(), _>("away".into())).start().await.unwrap();
    (0..5_u64).for_each(|n| pipeline.try_push(Message::new(n)).unwrap());
    sleep(MINUTE).await;
    let health = pipeline.health();
    assert!(health.ready && health.notes[0].contains("is open, after"), "{health:?}");
}

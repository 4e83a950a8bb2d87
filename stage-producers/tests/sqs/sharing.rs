//! A process holds little beyond what it runs, so that others get the rest.

use crate::{moto::TestQueue, script::*};
use stage_broadway::Pipeline;
use stage_core::testing::ConsumerProbe;
use stage_producers::sqs::Options;
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::Barrier,
    time::{Instant, sleep, timeout},
};

const LATENCY: Duration = Duration::from_millis(20);

fn asked(script: &Script) -> Vec<u64> {
    let requests = script.requests(RECEIVE).into_iter();
    requests.map(|it| it.1["MaxNumberOfMessages"].as_u64().unwrap()).collect()
}

/// A job ends only together with one of the other pipeline, so each must get four.
#[tokio::test(flavor = "multi_thread")]
async fn two_pipelines_with_one_worker_each_share_8_long_jobs() {
    let (queue, together) = (TestQueue::new("").await, Arc::new(Barrier::new(2)));
    for job in 0..8 {
        queue.send(&job.to_string()).await;
    }
    let mut pipelines = Vec::new();
    for name in ["first", "second"] {
        let together = together.clone();
        let pipeline = Pipeline::builder(name).producer(queue.producer(Options::new()));
        let pipeline = pipeline.concurrency(1).process(async move |_| {
            sleep(SECOND * 2).await;
            Ok(timeout(SECOND * 30, together.wait()).await?)
        });
        let pipeline = pipeline.start().await.unwrap();
        while pipeline.stats().received == 0 {
            sleep(SECOND / 100).await;
        }
        assert_eq!(pipeline.stats().received, 1);
        pipelines.push(pipeline);
    }
    while pipelines.iter().map(Pipeline::stats).map(|it| it.succeeded + it.failed).sum::<u64>() < 8
    {
        sleep(SECOND / 10).await;
    }
    for pipeline in pipelines {
        let report = pipeline.shutdown().await.unwrap();
        assert_eq!((report.succeeded, report.failed), (4, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn long_jobs_are_fetched_one_at_a_time_however_long_the_polls_wait() {
    let script = Script::new();
    let producer = script.set_latency(LATENCY).producer(options());
    let pipeline =
        Pipeline::builder("test").producer(producer).concurrency(1).process(async |_| {
            sleep(SECOND * 10).await;
            Ok(())
        });
    let pipeline = pipeline.start().await.unwrap();
    for job in 0..10 {
        sleep(SECOND * 25).await;
        script.add([job], 1);
    }
    script.add(10..20, 1);
    while pipeline.stats().succeeded < 20 {
        assert!(pipeline.stats().in_flight <= 2);
        sleep(SECOND / 2).await;
    }
    assert!(asked(&script).iter().all(|&count| count == 1), "{:?}", asked(&script));
}

#[tokio::test(start_paused = true)]
async fn quick_jobs_are_fetched_ahead_in_full_requests_as_far_as_the_latency_calls_for() {
    for latency in [LATENCY, LATENCY * 20] {
        let (script, began) = (Script::new(), Instant::now());
        let producer = script.add(0..5000, 1).set_latency(latency).producer(options());
        let pipeline = Pipeline::builder("test").producer(producer).concurrency(16);
        let pipeline = pipeline.process(async |_| {
            sleep(LATENCY / 4).await;
            Ok(())
        });
        let pipeline = pipeline.start().await.unwrap();
        while pipeline.stats().succeeded < 5000 {
            sleep(latency).await;
        }
        let requests = script.requests(RECEIVE).len() + script.requests(DELETE).len();
        let in_a_plain_loop = latency * 1000;
        assert!(began.elapsed() < in_a_plain_loop / 3, "{:?}", began.elapsed());
        assert!(requests <= 1100, "{requests}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_a_strict_budget_only_what_runs_is_held_even_after_quick_jobs() {
    for by_max_demand in [true, false] {
        let script = Script::new();
        let producer = script.add(0..200, 1).set_latency(LATENCY).producer(options());
        let pipeline = Pipeline::builder("test").producer(producer).concurrency(3);
        let pipeline =
            if by_max_demand { pipeline.max_demand(1) } else { pipeline.max_in_flight(3) };
        let pipeline = pipeline.process(async |message| {
            let is_long = message.data.body.len() > 2;
            sleep(if is_long { SECOND * 999 } else { Duration::ZERO }).await;
            Ok(())
        });
        let pipeline = pipeline.start().await.unwrap();
        sleep(SECOND * 100).await;
        assert_eq!((pipeline.stats().steps[0].busy, asked(&script).iter().sum::<u64>()), (3, 103));
    }
}

#[tokio::test]
async fn what_a_poll_brings_during_a_pause_goes_to_another_consumer() {
    let queue = TestQueue::new("").await;
    let producer = queue.producer(Options::new().wait_time(SECOND * 20));
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(1);
    probe.expect_silence().await;
    stage.pause();
    queue.send("a").await;
    probe.expect_silence().await;
    assert_eq!(queue.receive().await.data.body, "a");
}

#[tokio::test(start_paused = true)]
async fn a_pause_releases_what_its_poll_brings_and_a_resume_polls_again() {
    let script = Script::new();
    let pipeline = Pipeline::builder("test").producer(script.producer(options()));
    let pipeline = pipeline.process(async |_| Ok(())).start().await.unwrap();
    sleep(SECOND).await;
    pipeline.pause();
    sleep(SECOND).await;
    script.add(["a"], 1);
    sleep(SECOND * 600).await;
    assert_eq!((script.entries(HIDE), asked(&script).len()), (vec!["a=0".into()], 1));
    pipeline.resume();
    script.add(["a'"], 2);
    sleep(SECOND).await;
    assert_eq!(script.entries(DELETE), ["a'"]);
}

#[tokio::test(start_paused = true)]
async fn a_poll_that_outlasts_a_pause_delivers() {
    let script = Script::new();
    let (stage, mut probe) = script.probed(options(), 1).await;
    probe.expect_silence().await;
    stage.pause();
    probe.expect_silence().await;
    stage.resume();
    probe.expect_silence().await;
    script.add(["a"], 1);
    let _held = probe.take(1).await;
    assert_eq!((script.entries(HIDE).len(), asked(&script).len()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_pause_does_not_release_a_message_into_a_poll_of_its_own() {
    let script = Script::new();
    let (stage, mut probe) = script.add(0..10, 1).probed(options(), 30).await;
    let _held = probe.take(10).await;
    probe.expect_silence().await;
    assert_eq!(asked(&script), [10; 3]);
    stage.pause();
    script.add(["a"], 1);
    sleep(SECOND * 25).await;
    assert_eq!(
        (script.entries(HIDE), script.requests(HIDE)[0].0.as_secs()),
        (vec!["a=0".into()], 20)
    );
}

#[tokio::test(start_paused = true)]
async fn what_a_poll_brings_after_the_last_consumer_has_left_is_released() {
    let script = Script::new();
    let (_stage, mut probe) = script.probed(options(), 1).await;
    probe.expect_silence().await;
    drop(probe);
    sleep(SECOND).await;
    script.add(["a"], 1);
    sleep(SECOND * 600).await;
    assert_eq!(script.entries(HIDE), ["a=0"]);
}

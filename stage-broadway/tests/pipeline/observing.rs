use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, Pipeline, RateLimit, Retry, Status, Step, Trigger};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};
use tokio::time::sleep;

fn slow_batcher(time: std::time::Duration) -> Batcher<u64> {
    Batcher::new("db", async move |_: &mut Batch<u64>| {
        sleep(time).await;
        Ok(())
    })
}

#[tokio::test(start_paused = true)]
async fn stats_count_and_serialize() {
    let builder = Pipeline::builder("p").producer(then_silence((0..8).collect())).concurrency(2);
    let builder = builder.retry(Retry::attempts(2)).process(async |message| match message.data {
        0 => Err("no".into()),
        1 => std::future::pending().await,
        n => Ok(n),
    });
    let pipeline = builder.batcher(collecting("b").0.size(4)).start().await.unwrap();
    sleep(SECOND * 10).await;
    let stats = pipeline.stats();
    assert_eq!((stats.received, stats.succeeded, stats.failed, stats.retried), (8, 6, 1, 1));
    assert_eq!((stats.in_flight, stats.max_in_flight, stats.steps[0].busy), (1, 28, 1));
    assert_eq!((stats.oldest_unsettled, stats.since_progress), (Some(SECOND * 10), SECOND * 9));
    assert_eq!((stats.batchers[0].triggers[&Trigger::Size], stats.batchers[0].mean_size), (1, 3.0));
    let json = serde_json::to_value(&stats).unwrap();
    assert_eq!(json["batchers"][0]["triggers"]["timeout"], 1);
    assert_eq!(
        (&json["oldest_unsettled"], &json["sources"][0]["status"]),
        (&10.0.into(), &"running".into())
    );
}

#[tokio::test(start_paused = true)]
async fn the_bottleneck_is_the_slow_step() {
    let (quick, lagging) = (Recorder::new(), Recorder { delay: SECOND, ..Recorder::new() });
    let idle = Pipeline::builder("p").producer(then_silence(vec![1]));
    let cases = [
        (idle.process(pass).batcher(slow_batcher(SECOND).timeout(HOUR)), Step::Source),
        (
            quick.pipeline(0..).concurrency(4).rate_limit(RateLimit::per_second(5)).process(pass),
            Step::NamedRateLimit("processors".into()),
        ),
        (
            quick.pipeline(0..).concurrency(4).process(slow).batcher(collecting("b").0),
            Step::Named("processors".into()),
        ),
        (
            quick.pipeline(0..).concurrency(4).process(pass).batcher(slow_batcher(SECOND)),
            Step::Batcher("db".into()),
        ),
        (
            lagging.pipeline(0..).concurrency(4).process(pass).batcher(collecting("b").0),
            Step::Acknowledger,
        ),
    ];
    for (builder, expected) in cases {
        let pipeline = builder.start().await.unwrap();
        sleep(SECOND * 11 / 2).await;
        assert_eq!((pipeline.stats().bottleneck, pipeline.health().ready), (expected, true));
        pipeline.shutdown().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_stall_is_logged_once_and_shows_in_the_health() {
    let log = logged(async {
        let builder = Pipeline::builder("p").producer(then_silence(vec![1])).process(pass);
        let pipeline = builder.batcher(slow_batcher(HOUR).timeout(HOUR)).start().await.unwrap();
        sleep(HOUR + SECOND * 59).await;
        assert!(pipeline.health().ready, "an open batch is no stall");
        sleep(SECOND * 541).await;
        assert_eq!(
            pipeline.health().problems,
            [
                "the batch handler has run for 600s on `message 1`, in `db`",
                "no progress for 600s in: batcher `db`"
            ]
        );
        assert!(!pipeline.health().live);
        sleep(HOUR).await;
        assert!(pipeline.health().ready && pipeline.health().live);
        pipeline.shutdown().await.unwrap();
        assert_eq!((pipeline.stats().status, pipeline.health().ready), (Status::Finished, false));
    });
    let log = log.await;
    assert_eq!(log.matches("WARN").count(), 1, "{log}");
    assert!(log.contains("pipeline is stalled pipeline=\"p\" step=batcher `db`"), "{log}");
}

#[tokio::test(start_paused = true)]
async fn handlers_run_inside_spans_under_the_pipeline_s_name() {
    let log = logged(async {
        let builder = Recorder::new().pipeline(0..1).process(async |message| {
            tokio::task::yield_now().await;
            tracing::info!("processing");
            Ok(message.data)
        });
        let batcher = Batcher::new("b", async |_: &mut Batch<u64>| {
            tracing::info!("storing");
            Ok(())
        });
        builder.batcher(batcher).start().await.unwrap().join().await.unwrap();
    });
    let log = log.await;
    let line =
        |text| log.lines().find(|line| line.contains(text)).unwrap_or_else(|| panic!("{log}"));
    assert!(
        line("processing")
            .contains("pipeline{name=\"test\"}:message{step=\"processors\" attempt=1}")
    );
    assert!(line("storing").contains("pipeline{name=\"test\"}:batch{batcher=\"b\" size=1"));
    assert!(
        line("pipeline started").contains("test")
            && line("pipeline stopped").contains("succeeded: 1")
    );
}

#[tokio::test(start_paused = true)]
async fn the_topology_renders_as_mermaid_with_names_kept_as_text() {
    let builder =
        Recorder::new().pipeline(0..1).concurrency(2).rate_limit(RateLimit::per_second(3));
    let builder = builder
        .process(pass)
        .batcher(collecting("a\"] --> x\n<b>#").0)
        .batcher(collecting("end").0);
    let expected = r#"flowchart LR
  subgraph pipeline["test"]
    n0["test/Iter"]
    n1["rate limit<br>3 per 1s"]
    n2["processors<br>concurrency 2"]
    n3["a#34;#93; #45;#45;#62; x#10;#60;b#62;#35;<br>size 100, 1s, concurrency 1"]
    n4["end<br>size 100, 1s, concurrency 1"]
    n5["acknowledge"]
    n0 --> n1
    n1 --> n2
    n2 --> n3
    n2 --> n4
    n3 --> n5
    n4 --> n5
  end
"#;
    assert_eq!(builder.start().await.unwrap().topology().to_mermaid(), expected);
}

/// How often a runtime wakes in the second hour after `setup`. With time paused it jumps from timer
/// to timer, so each task that polls for anything adds to this.
fn wakes_when_idle<T>(setup: impl Future<Output = T>) -> usize {
    let wakes = Arc::new(AtomicUsize::new(0));
    let counter = wakes.clone();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).on_thread_unpark(move || {
        counter.fetch_add(1, SeqCst);
    });
    runtime.build().unwrap().block_on(async {
        let _running = setup.await;
        sleep(HOUR).await;
        wakes.store(0, SeqCst);
        sleep(HOUR).await;
        wakes.load(SeqCst)
    })
}

#[test]
fn an_idle_pipeline_wakes_no_task() {
    let builder = Pipeline::builder("p").producer(then_silence(vec![1, 2])).process(pass);
    let builder = builder.rate_limit(RateLimit::per_second(1)).batcher(collecting("b").0);
    let with_pipeline = wakes_when_idle(async { builder.start().await.unwrap() });
    assert_eq!(with_pipeline, wakes_when_idle(async {}));
}

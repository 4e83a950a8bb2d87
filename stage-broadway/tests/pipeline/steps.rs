use crate::fixtures::*;
use stage_broadway::{
    Action, Batch, Batcher, Failure, FailureKind, Message, Pipeline, PipelineBuilder, Processor,
    RateLimit, Retry, Settings, SettingsLoader, Step,
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

async fn stuck(_: &mut Message<u64>) -> Result<u64, Failure> {
    std::future::pending().await
}

fn two_steps() -> PipelineBuilder<u64, u64> {
    Recorder::new().pipeline(0..).process(pass).concurrency(2).then("fetch", slow).concurrency(3)
}

#[tokio::test]
async fn each_form_of_step_gets_the_output_of_the_one_before() {
    struct Length;
    impl Processor<String> for Length {
        type Output = u64;
        async fn process(&self, message: &mut Message<String>) -> Result<u64, Failure> {
            Ok(message.data.len() as u64)
        }
    }
    let (source, (batcher, batches)) = (Recorder::new(), collecting("b"));
    let builder = source.pipeline(0..3).ordered_by(|_| ()).process(async |it| Ok(it.data + 1));
    let builder = builder
        .then("text", async |message| Ok("x".repeat(message.data as usize)))
        .then_blocking("twice", |message| Ok(message.data.repeat(2)))
        .then_processor("length", Length);
    let report = builder.batcher(batcher.timeout(HOUR)).start().await.unwrap().join().await;
    assert_eq!(batches.all()[0].0, [2, 4, 6]);
    assert_eq!((report.unwrap().succeeded, source.tokens(Told::Ack)), (3, vec![0, 1, 2]));
}

#[tokio::test(start_paused = true)]
async fn the_source_hears_only_after_the_last_step() {
    let source = Recorder::new();
    let pipeline = source.pipeline(0..1).process(pass).then("a", slow).then("b", slow);
    let pipeline = pipeline.start().await.unwrap();
    sleep(SECOND * 3 / 2).await;
    assert_eq!(source.told.all(), []);
    pipeline.join().await.unwrap();
    assert_eq!(source.told.all(), [(0, Told::Ack)]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_names_its_step_and_comes_with_the_source_s_data() {
    let failures = Log::new();
    let log = failures.clone();
    let builder = Recorder::new().pipeline(0..4).concurrency(1).process(async |message| {
        message.data += 10;
        if message.data == 10 { Err("early".into()) } else { Ok(message.data.to_string()) }
    });
    let builder = builder.then("fetch", async |message| match &*message.data {
        "11" => Err(Failure::permanent(std::fmt::Error)),
        "12" => panic!("late"),
        _ => std::future::pending::<Result<(), _>>().await,
    });
    let builder = builder.concurrency(1).timeout(SECOND).failure_handler(async move |it, why| {
        log.push((it.data, why));
        Ok(())
    });
    builder.start().await.unwrap().join().await.unwrap();
    let failures = failures.all();
    let seen = failures.iter().map(|(data, why)| (*data, why.step().unwrap(), why.kind()));
    let expected = [
        (10, "processors", FailureKind::Error),
        (11, "fetch", FailureKind::Error),
        (12, "fetch", FailureKind::Panic),
        (13, "fetch", FailureKind::Timeout),
    ];
    assert_eq!(Vec::from_iter(seen), expected);
    assert!(failures[1].1.is_permanent());
    assert!(failures[1].1.downcast_ref::<std::fmt::Error>().is_some());
    assert_eq!(failures[3].1.to_string(), "step `fetch`: timed out after 1s");
}

#[tokio::test(start_paused = true)]
async fn a_retry_repeats_its_own_step_and_counts_from_one_in_each() {
    let tries = Log::new();
    let flaky = |step: u8, needs: u32| {
        let log = tries.clone();
        async move |message: &mut Message<u64>| {
            log.push((step, message.attempt()));
            if message.attempt() < needs { Err("not yet".into()) } else { Ok(message.data) }
        }
    };
    let builder = Recorder::new().pipeline(0..1).process(flaky(1, 2)).retry(Retry::attempts(2));
    let builder = builder.then("b", flaky(2, 3)).retry(Retry::attempts(3)).then("c", flaky(3, 2));
    let pipeline = builder.start().await.unwrap();
    let report = pipeline.join().await.unwrap();
    assert_eq!(tries.all(), [(1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (3, 1)]);
    assert_eq!((report.retried, report.failed), (3, 1));
    let steps = pipeline.stats().steps.into_iter().map(|it| (it.succeeded, it.retried, it.failed));
    assert_eq!(Vec::from_iter(steps), [(1, 1, 0), (1, 2, 0), (0, 0, 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_covers_neither_a_later_step_nor_the_wait_for_one() {
    let builder = Recorder::new().pipeline(0..50).process(pass).timeout(SECOND / 10);
    let builder = builder.then("slow", slow).concurrency(1).max_demand(1);
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 50);
}

#[tokio::test(start_paused = true)]
async fn what_a_step_says_of_the_message_holds_to_the_end() {
    let (source, (batcher, batches), last) = (Recorder::new(), collecting("b"), Log::new());
    let log = last.clone();
    let builder = source.pipeline(0..5).concurrency(1).process(async |message| {
        match message.data {
            0 => message.on_failure(Action::Requeue),
            1 => message.skip_batch(),
            _ => {}
        }
        Ok(message.data)
    });
    let builder = builder.then("middle", async |message| {
        match message.data {
            2 => message.ack().await?,
            3 => message.release().await?,
            _ => {}
        }
        Ok(message.data)
    });
    let builder = builder.concurrency(1).then("last", async move |message| {
        log.push(message.data);
        if matches!(message.data, 0 | 2) { Err("no".into()) } else { Ok(message.data) }
    });
    builder.concurrency(1).batcher(batcher).start().await.unwrap().join().await.unwrap();
    let mut told = source.told.all();
    told.sort();
    let expected = [Told::Requeue, Told::Ack, Told::Ack, Told::Release, Told::Ack];
    assert_eq!(told, Vec::from_iter((0..).zip(expected)));
    assert_eq!((last.all(), &batches.all()[0].0), (vec![0, 1, 2, 4], &vec![4]));
}

#[tokio::test(start_paused = true)]
async fn each_step_has_its_own_concurrency_which_can_change() {
    let gauges = [Gauge::default(), Gauge::default()];
    let step = |gauge: &Gauge, time: Duration| {
        let gauge = gauge.clone();
        async move |message: &mut Message<u64>| {
            gauge.during(time).await;
            Ok(message.data)
        }
    };
    let builder = Recorder::new().pipeline(0..).process(step(&gauges[0], SECOND / 1000));
    let builder = builder.concurrency(2).then("api", step(&gauges[1], SECOND)).concurrency(200);
    let pipeline = builder.start().await.unwrap();
    for concurrency in [200, 300, 5] {
        pipeline.set_step_concurrency("api", concurrency).unwrap();
        sleep(SECOND * 2).await;
        gauges[1].peak();
        sleep(SECOND * 2).await;
        assert_eq!(gauges[1].peak(), concurrency);
        assert_eq!(pipeline.stats().max_in_flight, 20 + concurrency * 10);
    }
    assert_eq!(gauges[0].peak(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_wide_step_is_not_narrowed_by_a_small_quick_one_after_it() {
    let (began, builder) = (Instant::now(), Recorder::new().pipeline(0..1000));
    let builder = builder.process(slow).concurrency(200).then("b", pass).concurrency(1);
    builder.max_demand(1).start().await.unwrap().join().await.unwrap();
    assert_eq!(began.elapsed(), SECOND * 5);
}

#[tokio::test(start_paused = true)]
async fn a_slow_step_fills_its_own_part_and_the_steps_before_it_wait() {
    let builder = Recorder::new().pipeline(0..).process(pass).concurrency(2);
    let builder = builder.then("stuck", stuck).concurrency(3).then("after", pass).concurrency(4);
    let pipeline = builder.batcher(collecting("b").0).start().await.unwrap();
    quiesce().await;
    let stats = pipeline.stats();
    let [first, stuck, after] = &stats.steps[..] else { panic!("{stats:?}") };
    assert_eq!([first, stuck, after].map(|step| step.max_in_flight), [20, 30, 40]);
    // Each worker of the first step has one output that does not fit.
    assert_eq!((first.succeeded, stuck.in_flight, after.in_flight), (32, 32, 0));
    // While its workers have enough, a source is not asked for less than half of a part.
    assert!((11..=20).contains(&first.in_flight), "{first:?}");
    assert_eq!((stats.processing, stats.max_in_flight), (first.in_flight + 32, 290));
}

#[tokio::test(start_paused = true)]
async fn the_steps_share_a_budget_that_is_set() {
    for (budget, parts, held) in [(1, [1, 1], 1), (7, [7, 7], 7), (500, [200, 300], 302)] {
        let builder = Recorder::new().pipeline(0..).max_in_flight(budget).process(pass);
        let builder = builder.concurrency(2).then("stuck", stuck).concurrency(3);
        let pipeline = builder.start().await.unwrap();
        quiesce().await;
        let stats = pipeline.stats();
        assert!(stats.steps.iter().map(|step| step.max_in_flight).eq(parts), "{stats:?}");
        assert!(stats.steps[1].in_flight == held && stats.in_flight <= budget, "{stats:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_keeps_its_order_in_each_step_while_the_steps_overlap() {
    let (began, seen) = (Instant::now(), Log::new());
    let log = seen.clone();
    let builder = Recorder::new().pipeline(0..10).ordered_by(|_| ()).process(slow);
    let builder = builder.then("b", async move |message| {
        sleep(SECOND).await;
        log.push(message.data);
        Ok(())
    });
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!((seen.all(), began.elapsed()), ((0..10).collect(), SECOND * 11));
}

#[tokio::test(start_paused = true)]
async fn a_message_that_goes_back_recalls_its_key_from_every_step() {
    let (source, started) = (Recorder::new(), Log::new());
    let log = started.clone();
    let builder = source.ordered_pipeline(&[101, 102, 103, 104, 105, 201]).process(slow);
    let builder = builder.then("b", async move |message| {
        log.push(message.data);
        sleep(SECOND * 3 / 2).await;
        if message.data == 101 { Err("no".into()) } else { Ok(()) }
    });
    builder.start().await.unwrap().join().await.unwrap();
    let mut released = source.tokens(Told::Release);
    released.sort();
    assert_eq!((started.all(), released), (vec![101, 201], vec![102, 103, 104, 105]));
    assert_eq!((source.tokens(Told::Requeue), source.tokens(Told::Ack)), (vec![101], vec![201]));
}

#[tokio::test(start_paused = true)]
async fn a_later_step_has_a_rate_limit_of_its_own() {
    let source = Recorder::new();
    let builder =
        source.pipeline(0..).process(pass).concurrency(1).then("api", pass).concurrency(1);
    let pipeline = builder.rate_limit(RateLimit::new(3, HOUR)).start().await.unwrap();
    sleep(SECOND * 100).await;
    let stats = pipeline.stats();
    assert_eq!((stats.steps[0].succeeded, stats.succeeded), (14, 3));
    assert_eq!(
        (stats.bottleneck, pipeline.health().ready),
        (Step::NamedRateLimit("api".into()), true)
    );
    pipeline.set_step_rate_limit("api", RateLimit::new(5, HOUR)).unwrap();
    quiesce().await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((report.succeeded, report.deadline_reached), (5, false));
    assert_eq!(source.tokens(Told::Release).len() as u64, report.received - 5);
}

#[tokio::test(start_paused = true)]
async fn a_stop_drains_every_step_and_the_deadline_empties_them() {
    let pipeline = two_steps().then("c", slow).start().await.unwrap();
    quiesce().await;
    let report = pipeline.shutdown().await.unwrap();
    assert!(report.succeeded == report.received && report.received > 32, "{report:?}");

    let source = Recorder::new();
    let builder = source.pipeline(0..).process(pass).then("b", pass).then("stuck", stuck);
    let pipeline = builder.start().await.unwrap();
    quiesce().await;
    assert!(pipeline.stats().steps.iter().all(|step| step.in_flight > 0));
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!(source.tokens(Told::Release), Vec::from_iter(0..report.received));
}

#[tokio::test(start_paused = true)]
async fn the_bottleneck_and_a_stall_name_the_slow_step() {
    for (index, expected) in
        [Step::Named("processors".into()), Step::Named("b".into()), Step::Named("c".into())]
            .into_iter()
            .enumerate()
    {
        let step = |own: usize| {
            async move |message: &mut Message<u64>| {
                sleep(HOUR * u32::from(own == index)).await;
                Ok(message.data)
            }
        };
        let builder = Recorder::new().pipeline(0..).process(step(0)).then("b", step(1));
        let builder = builder.then("c", step(2)).batcher(collecting("all").0);
        let pipeline = builder.start().await.unwrap();
        sleep(SECOND * 100).await;
        assert_eq!(
            pipeline.health().problems.pop(),
            Some(format!("no progress for 100s in: {expected}"))
        );
        assert_eq!(pipeline.stats().bottleneck, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_topology_has_a_node_for_each_step_and_its_rate_limit() {
    let builder =
        two_steps().rate_limit(RateLimit::per_second(4)).then("a\"]", pass).concurrency(1);
    let topology = builder.start().await.unwrap().topology();
    let nodes = topology.nodes.iter().map(|node| format!("{}; {}", node.step, node.detail));
    let expected = [
        "source; ",
        "step `processors`; concurrency 2",
        "rate limit of step `fetch`; 4 per 1s",
        "step `fetch`; concurrency 3",
        "step `a\"]`; concurrency 1",
        "acknowledger; ",
    ];
    assert_eq!(Vec::from_iter(nodes), expected);
    assert_eq!(topology.edges, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]);
    assert!(topology.to_mermaid().contains("n4[\"a#34;#93;<br>concurrency 1\"]"));
}

#[tokio::test(start_paused = true)]
async fn a_handler_s_span_names_its_step() {
    let log = logged(async {
        let builder = Recorder::new().pipeline(0..1).process(pass).then("fetch", async |_| {
            tracing::info!("fetching");
            Ok(())
        });
        builder.start().await.unwrap().join().await.unwrap();
    });
    let log = log.await;
    assert!(log.contains(r#"pipeline{name="test"}:message{step="fetch" attempt=1}: "#), "{log}");
}

#[tokio::test]
async fn steps_are_set_from_files_and_variables() {
    let dir = tempfile::tempdir().unwrap();
    let text =
        "concurrency = 7\n[steps.fetch]\nconcurrency = 9\ntimeout = '2s'\nretry.attempts = 4";
    std::fs::write(dir.path().join("s.toml"), text).unwrap();
    let variables =
        [("APP_STEPS__FETCH__RATE_LIMIT__COUNT", "5"), ("APP_STEPS__LAST_ONE__MAX_DEMAND", "2")];
    let loader = SettingsLoader::new().file(dir.path().join("s.toml")).env_from("APP", variables);
    let builder = two_steps().then("Last-One", pass).concurrency(1);
    let pipeline = builder.settings(&loader.load().unwrap()).start().await.unwrap();
    let found = serde_json::to_value(pipeline.settings()).unwrap();
    let (fetch, last) = (&found["steps"]["fetch"], &found["steps"]["Last-One"]);
    assert_eq!([&found["concurrency"], &fetch["concurrency"], &last["concurrency"]], [7, 9, 1]);
    assert_eq!([&found["timeout"], &fetch["timeout"], &last["timeout"]], ["none", "2s", "none"]);
    assert_eq!([&fetch["retry"]["attempts"], &fetch["rate_limit"]["count"]], [4, 5]);
    assert_eq!(pipeline.stats().max_in_flight, 70 + 90 + 2);
}

#[tokio::test]
async fn a_step_that_is_set_or_placed_wrongly_is_named() {
    let set = |name: &str, value: &str| -> Settings {
        SettingsLoader::new().env_from("APP", [(name, value)]).load().unwrap()
    };
    let batcher = Batcher::new("b", async |_: &mut Batch<u64>| Ok(()));
    let cases = [
        (two_steps().then("fetch", pass), "`steps.fetch` is there twice; give each step a name"),
        (two_steps().then("processors", pass), "the first step has that name"),
        (
            two_steps().batcher(batcher).then("late", pass),
            "`steps.late` is declared after a batcher",
        ),
        (two_steps().concurrency(0), "`steps.fetch.concurrency` is 0"),
        (two_steps().max_demand(0), "`steps.fetch.max_demand` is 0"),
        (two_steps().timeout(Duration::ZERO), "`steps.fetch.timeout` is zero"),
        (two_steps().retry(Retry::attempts(0)), "`steps.fetch.retry.attempts` is 0"),
        (two_steps().rate_limit(RateLimit::per_second(0)), "`steps.fetch.rate_limit.count` is 0"),
        (
            two_steps().settings(&set("APP_STEPS__FETCH__RATE_LIMIT__BURST", "1")),
            "`steps.fetch.rate_limit.count` is missing",
        ),
        (
            two_steps().settings(&set("APP_STEPS__FECH__CONCURRENCY", "1")),
            "APP_STEPS__FECH__CONCURRENCY names no step; did you mean `fetch`?",
        ),
        (Recorder::new().pipeline(0..1).then("only", async |_| Ok(0)), "`process` is missing"),
    ];
    for (builder, expected) in cases {
        let error = builder.start().await.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }

    let pipeline = two_steps().start().await.unwrap();
    let errors = [
        (pipeline.set_step_concurrency("fech", 1), "did you mean `fetch`?"),
        (pipeline.set_step_concurrency("fetch", 0), "`steps.fetch.concurrency` is 0"),
        (
            pipeline.set_step_rate_limit("fetch", RateLimit::per_second(0)),
            "`steps.fetch.rate_limit",
        ),
    ];
    for (result, expected) in errors {
        assert!(result.unwrap_err().to_string().contains(expected), "{expected}");
    }
    assert_eq!(pipeline.stats().steps[1].concurrency, 3);
}

#[tokio::test(start_paused = true)]
async fn the_kit_waits_for_every_step_before_it_flushes() {
    let (batcher, batches) = collecting("b");
    let builder = Pipeline::builder("test").process(pass).then("check", async |message| {
        sleep(SECOND * message.data as u32).await;
        if message.data == 2 { Err("no".into()) } else { Ok(message.data) }
    });
    let pipeline = builder.batcher(batcher.timeout(HOUR)).start_test().await.unwrap();
    let settled = pipeline.send_batch(0..4).await;
    assert_eq!(settled[2].outcome.failure().unwrap().step(), Some("check"));
    assert_eq!(Vec::from_iter(batches.all().into_iter().map(|it| it.0)), [[0, 1, 3]]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_a_handler_declares_names_its_step_too() {
    let builder = Recorder::new().pipeline(0..1).process(pass).max_consecutive_failures(1);
    let builder = builder.then("fetch", async |message| Ok(message.fail("gone").await?));
    let error = builder.start().await.unwrap().join().await.unwrap_err().to_string();
    assert!(error.contains("step `fetch`: gone"), "{error}");
}

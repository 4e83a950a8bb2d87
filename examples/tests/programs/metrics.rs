use crate::fixtures::*;
use metrics_exporter_prometheus::PrometheusBuilder;
use stage_broadway::{CircuitBreaker, Message, Pipeline, Producer, Retry};
use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    time::Duration,
};

fn value(page: &str, series: &str) -> f64 {
    page.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok()).unwrap_or(0.0)
}

#[test]
fn a_scrape_has_the_metrics_that_the_manual_lists() {
    let mut server = Running::start(&mut example("metrics", ".".as_ref(), &["--port", "0"]));
    let line = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let get = |path: &str| {
        let mut stream = TcpStream::connect(line.split('/').nth(2).unwrap()).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    eventually("a failure is counted", || {
        value(&get("/metrics"), r#"stage_messages_failed_total{pipeline="demo"}"#) > 1.0
    });
    let page = get("/metrics");
    assert!(value(&page, r#"stage_messages_succeeded_total{pipeline="demo"}"#) >= 25.0, "{page}");
    assert!(
        value(
            &page,
            r#"stage_process_duration_seconds_bucket{pipeline="demo",step="processors",le="10"}"#
        ) >= 50.0
    );
    assert!(
        value(&page, r#"stage_batches_total{pipeline="demo",batcher="store",trigger="size"}"#)
            >= 1.0
    );
    for series in [
        r#"stage_circuit_open{pipeline="demo",step="processors"} 0"#,
        r#"stage_batch_handlers_limit{pipeline="demo",batcher="store"} 1"#,
    ] {
        assert!(page.lines().any(|line| line == series), "{series} in {page}");
    }

    let served = BTreeSet::from_iter(
        page.lines().flat_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()),
    );
    let manual = include_str!("../../../docs/operating.md")
        .lines()
        .filter(|line| line.starts_with("| `stage_"));
    assert_eq!(
        served,
        manual.flat_map(|line| line.split('`').filter(|it| it.starts_with("stage_"))).collect()
    );

    let health = get("/health");
    assert!(health.contains(" 200 OK") && health.contains(r#""ready":true"#), "{health}");
    let (live, failures) = (get("/live"), get("/failures"));
    assert!(live.contains(" 200 OK") && live.contains(r#""live":true"#), "{live}");
    assert!(failures.contains("unlucky"), "{failures}");
    assert!(get("/stats").contains(r#""bottleneck":"#));
    server.signal("TERM");
    server.finish().unwrap();
}

#[tokio::test(start_paused = true)]
async fn counters_are_exact_in_each_step_and_a_slow_message_has_a_sample_of_its_own() {
    let recorder = PrometheusBuilder::new().set_buckets(&[3000.0]).unwrap().build_recorder();
    let _guard = metrics::set_default_local_recorder(&recorder);
    let source = stage_producers::iter(0..10_000).map(Message::new);
    let builder = Pipeline::builder("p").producer(source).process(async |it| Ok(it.data));
    let builder = builder.then("b", async |message| {
        match (message.data, message.attempt()) {
            (7000, _) => return Err("no".into()),
            (8000 | 9000, _) => tokio::time::sleep(Duration::from_secs(3600)).await,
            _ => {}
        }
        Ok(())
    });
    builder.concurrency(3).retry(Retry::attempts(2)).start().await.unwrap().join().await.unwrap();

    let page = recorder.handle().render();
    for (series, expected) in [
        (r#"stage_messages_received_total{pipeline="p"}"#, 10_000),
        (r#"stage_messages_succeeded_total{pipeline="p"}"#, 9999),
        (r#"stage_messages_retried_total{pipeline="p"}"#, 1),
        (
            r#"stage_step_messages_total{pipeline="p",step="processors",outcome="succeeded"}"#,
            10_000,
        ),
        (r#"stage_step_messages_total{pipeline="p",step="b",outcome="succeeded"}"#, 9999),
        (r#"stage_step_messages_total{pipeline="p",step="b",outcome="failed"}"#, 1),
        (r#"stage_step_messages_total{pipeline="p",step="b",outcome="retried"}"#, 1),
        (r#"stage_processors_limit{pipeline="p",step="b"}"#, 3),
    ] {
        assert_eq!(value(&page, series), f64::from(expected), "{series} in {page}");
    }
    let samples = |le| {
        value(
            &page,
            &format!(r#"stage_process_duration_seconds_bucket{{pipeline="p",step="b",le="{le}"}}"#),
        )
    };
    assert!(samples("+Inf") < 10_000.0 && samples("+Inf") - samples("3000") == 2.0, "{page}");
}

#[tokio::test(start_paused = true)]
async fn gauges_follow_a_circuit_breaker_and_a_tuned_concurrency() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _guard = metrics::set_default_local_recorder(&recorder);
    let (began, second) = (tokio::time::Instant::now(), Duration::from_secs(1));
    let builder = Pipeline::builder("p").producer(stage_producers::iter(0..).map(Message::new));
    let builder = builder.process(async move |_| {
        tokio::time::sleep(second / 10).await;
        if (5..20).contains(&began.elapsed().as_secs()) { Err("down".into()) } else { Ok(()) }
    });
    let builder = builder.adaptive_concurrency(1, 8).circuit_breaker(CircuitBreaker::after(3));
    let pipeline = builder.start().await.unwrap();
    for (at, open, opened) in [(4, 0.0, 0.0), (15, 1.0, 1.0), (90, 0.0, 1.0)] {
        tokio::time::sleep_until(began + second * at).await;
        let page = recorder.handle().render();
        let of = |name| value(&page, &format!(r#"{name}{{pipeline="p",step="processors"}}"#));
        assert_eq!((of("stage_circuit_open"), of("stage_circuit_openings_total")), (open, opened));
        let limit = of("stage_processors_limit");
        assert!(
            limit == pipeline.stats().steps[0].concurrency as f64 && (at > 4 || limit == 8.0),
            "{page}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_circuit_is_open_once_its_pipeline_has_ended() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _guard = metrics::set_default_local_recorder(&recorder);
    let builder = Pipeline::builder("p").producer(stage_producers::iter(0..).map(Message::new));
    let builder = builder.process(async |_| Err::<(), _>("down".into()));
    let pipeline = builder.circuit_breaker(CircuitBreaker::after(3)).start().await.unwrap();
    let is_open = || {
        value(&recorder.handle().render(), r#"stage_circuit_open{pipeline="p",step="processors"}"#)
    };
    tokio::time::sleep(Duration::from_secs(10)).await;
    assert_eq!(is_open(), 1.0);
    pipeline.abort();
    pipeline.join().await.unwrap();
    assert_eq!(is_open(), 0.0);
}

use crate::fixtures::*;
use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
};

#[test]
fn a_scrape_has_the_metrics_that_the_manual_lists() {
    let mut server = Running::start(&mut example("metrics", ".".as_ref(), &["--port", "0"]));
    let line = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let get = |path: &str| {
        let mut stream = TcpStream::connect(line.split('/').nth(2).unwrap()).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    let value = |page: &str, series: &str| -> f64 {
        page.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok()).unwrap_or(0.0)
    };
    eventually("a failure is counted", || {
        value(&get("/metrics"), r#"stage_messages_failed_total{pipeline="demo"}"#) > 1.0
    });
    let page = get("/metrics");
    assert!(value(&page, r#"stage_messages_succeeded_total{pipeline="demo"}"#) >= 25.0, "{page}");
    assert!(
        value(&page, r#"stage_process_duration_seconds_bucket{pipeline="demo",le="10"}"#) >= 50.0
    );
    assert!(
        value(&page, r#"stage_batches_total{pipeline="demo",batcher="store",trigger="size"}"#)
            >= 1.0
    );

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
    assert!(get("/stats").contains(r#""bottleneck":"#));
    server.signal("TERM");
    server.finish().unwrap();
}

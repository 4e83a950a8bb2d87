#[path = "../../dashboard/load.rs"]
mod load;
#[path = "../../dashboard/view.rs"]
mod view;

use crate::fixtures::*;
use ratatui::{Terminal, backend::TestBackend};
use stage_broadway::{Stats, Step};
use std::time::{Duration, Instant};

#[test]
fn each_small_example_prints_what_it_promises() {
    for (name, expected) in [
        ("three_stages", &["7 words"][..]),
        ("broadcast", &["all: 1", "all: 4", "even: 2", "even: 4"]),
        ("manual_demand", &["asking for 3", "got 6"]),
        (
            "custom_producer",
            &[
                "sales@example.com: sent on try 1",
                "nowhere: failed on try 1",
                "help@example.com: sent on try 2",
            ],
        ),
        ("dead_letter", &["flaky on try 2", "invalid after try 1", "queue@3: gave up on hopeless"]),
        ("work_queue", &["30 pages"]),
    ] {
        let output = run(example(name, ".".as_ref(), &[]), b"").unwrap();
        assert!(expected.iter().all(|part| output.contains(part)), "{name} printed: {output}");
    }
}

#[test]
fn the_dashboard_says_that_it_needs_a_terminal() {
    assert!(
        run(example("dashboard", ".".as_ref(), &[]), b"").unwrap_err().contains("needs a terminal")
    );
}

fn assert_dashboard_shows(stats: Stats, story: &str, on_one_line: &[&str]) {
    let mut terminal = Terminal::new(TestBackend::new(80, 24)).unwrap();
    let history = [(Instant::now(), stats)].into();
    terminal.draw(|frame| view::draw(frame, &history, story)).unwrap();
    let screen = terminal.backend().to_string();
    let has_all = |line: &str| on_one_line.iter().all(|part| line.contains(part));
    assert!(screen.lines().any(has_all), "{on_one_line:?} in\n{screen}");
}

#[tokio::test(start_paused = true)]
async fn the_dashboard_shows_the_tuner_the_breaker_and_the_cause_of_a_bottleneck() {
    let wait = |seconds| tokio::time::sleep(Duration::from_secs(seconds));
    let load = load::Load::begin();
    let pipeline = load.pipeline().start().await.unwrap();
    let shows =
        |parts: &[&str]| assert_dashboard_shows(pipeline.stats(), load.phase().story, parts);

    wait(15).await;
    let tuned = pipeline.stats().steps[1].concurrency;
    assert!(tuned > 4, "slow look-ups in a rush left the concurrency at {tuned}");
    shows(&[&format!("concurrency {tuned} (adaptive, 4 to 32)"), "database breaker closed"]);
    wait(14).await;
    shows(&["database breaker open"]);
    shows(&["batcher `database`", "◀ breaker"]);
    wait(8).await;
    pipeline.set_step_concurrency(load::LOOK_UP, 16).unwrap();
    shows(&["concurrency 16 (fixed)", "database breaker closed"]);

    for (bottleneck, line) in [
        (Step::Source, ["source", "◀ bottleneck"]),
        (Step::NamedRateLimit("processors".into()), ["processors", "◀ rate limit"]),
        (Step::Retries("processors".into()), ["processors", "◀ retries"]),
        (Step::OrderKeys(load::LOOK_UP.into()), ["step `look-up`", "◀ order keys"]),
    ] {
        let mut stats = pipeline.stats();
        stats.bottleneck = bottleneck;
        assert_dashboard_shows(stats, "", &line);
    }
}

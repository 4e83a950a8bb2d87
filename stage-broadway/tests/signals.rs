//! Signals go to the whole process, so this test has one of its own.
#![cfg(unix)]

use stage_broadway::{Message, Pipeline, Status};
use std::{process::Command, time::Duration};

fn signal(name: &str) {
    let kill = format!("kill -s {name} {}", std::process::id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

#[tokio::test]
async fn the_first_interrupt_stops_a_pipeline_and_the_second_aborts_it() {
    let builder =
        Pipeline::builder("test").stop_on_signal().shutdown_timeout(Duration::from_secs(3600));
    let builder =
        builder.process(async |_: &mut Message<()>| std::future::pending::<Result<(), _>>().await);
    let pipeline = builder.start().await.unwrap();
    pipeline.push(Message::new(())).await.unwrap();
    signal("INT");
    while pipeline.stats().status != Status::Draining {
        tokio::task::yield_now().await;
    }
    signal("TERM");
    assert!(tokio::time::timeout(Duration::from_millis(20), pipeline.join()).await.is_err());
    signal("INT");
    let report = pipeline.join().await.unwrap();
    assert!(report.deadline_reached && report.released == 1);
}

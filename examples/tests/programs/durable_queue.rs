use crate::fixtures::*;
use std::process::Command;

const WORK: [&str; 4] = ["work", "q.db", "--out", "out"];

fn input(count: usize) -> Vec<u8> {
    String::from_iter((0..count).map(|n| format!("{n};\n"))).into_bytes()
}

#[test]
fn every_line_arrives_however_often_the_worker_is_killed() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, out) = (dir.path(), dir.path().join("out"));
    run(example("durable_queue", dir, &["push", "q.db"]), &input(30_000)).unwrap();
    let size = || out.metadata().map_or(0, |file| file.len());
    for _ in 0..8 {
        let (before, _killed_on_drop) =
            (size(), Running::start(&mut example("durable_queue", dir, &WORK)));
        eventually("it has written", || size() > before + 1000);
    }
    assert!(numbers_in(&out).last() < Some(&29_999), "the kills came too late to test anything");
    run(example("durable_queue", dir, &WORK), b"").unwrap();
    let mut numbers = numbers_in(&out);
    numbers.dedup();
    assert!(numbers.into_iter().eq(0..30_000));
    assert_eq!(run(example("durable_queue", dir, &WORK), b"").unwrap(), "0 lines written\n");
}

#[test]
fn a_second_process_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let _first = Running::start(&mut example("durable_queue", dir.path(), &["push", "q.db"]));
    eventually("the first has it open", || dir.path().join("q.db-wal").exists());
    let error = run(example("durable_queue", dir.path(), &WORK), b"").unwrap_err();
    assert!(error.contains("open elsewhere"), "{error}");
}

#[test]
fn a_full_disk_is_reported_and_keeps_exactly_what_was_pushed() {
    let dir = tempfile::tempdir().unwrap();
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"trap '' XFSZ; ulimit -f 600; exec "$0" push q.db"#]);
    limited.arg(path_of("durable_queue")).current_dir(&dir);
    let error = run(limited, &input(100_000)).unwrap_err();
    assert!(error.contains("free"), "{error}");
    let pushed: usize =
        error.split_once(" lines were").unwrap().0.rsplit(' ').next().unwrap().parse().unwrap();
    run(example("durable_queue", dir.path(), &WORK), b"").unwrap();
    assert!(pushed > 0 && numbers_in(&dir.path().join("out")).into_iter().eq(0..pushed));
}

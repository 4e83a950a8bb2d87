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

#[tokio::test(flavor = "multi_thread")]
async fn each_key_stays_in_order_through_requeues() {
    use stage_broadway::{Action, Pipeline};
    use stage_producers::durable::DurableQueue;

    let folder = tempfile::tempdir().unwrap();
    let queue = DurableQueue::<u64>::open(folder.path().join("queue.db")).await.unwrap();
    queue.push_many((0..120).collect()).await.unwrap();
    let handled = std::sync::Arc::new(parking_lot::Mutex::new((Vec::new(), Vec::new())));
    let log = handled.clone();
    let pipeline = Pipeline::builder("ordered")
        .producer(queue.producer().until_empty().on_failure(Action::Requeue))
        .ordered_by(|message| message.data.item % 3)
        .process(async move |message| {
            let ((failed, passed), n) = (&mut *log.lock(), message.data.item);
            if n % 20 == 7 && !failed.contains(&n) {
                failed.push(n);
                return Err("once".into());
            }
            passed.push(n);
            Ok(())
        });
    pipeline.start().await.unwrap().join().await.unwrap();
    queue.shutdown().await;
    let (failed, passed) = &mut *handled.lock();
    passed.sort_by_key(|n| n % 3);
    assert_eq!(failed.len(), 6);
    assert_eq!(*passed, Vec::from_iter((0..3).flat_map(|key| (key..120).step_by(3))));
}

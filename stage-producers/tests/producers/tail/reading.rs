use super::*;
use stage_broadway::Pipeline;
use stage_core::{Action, Backoff, Status};

#[tokio::test(start_paused = true)]
async fn a_half_written_line_waits_for_its_end_also_through_a_restart() {
    let dir = Dir::with("one\ntw");
    assert_eq!(dir.run().await, ["one"]);
    let running = dir.start().await;
    assert!(running.after(SECOND * 60).await.is_empty());
    dir.append("o\r");
    assert!(running.take().await.is_empty());
    dir.append("\n\nthree\n");
    let lines = running.take().await;
    let places = lines.iter().map(|it| (it.data.line().number(), it.data.offset()));
    assert_eq!(Vec::from_iter(places), [(2, 4), (3, 9), (4, 10)]);
    assert_eq!(ack(lines).await, ["two", "", "three"]);
}

/// The file is cut at every byte, with a restart there.
#[tokio::test(start_paused = true)]
async fn each_saved_form_resumes_at_any_byte() {
    let plain = "é one\n😀\nthis one is too long\nend\n";
    let (marked, lone) =
        (format!("\u{feff}{}", plain.replace('\n', "\r\n")), plain.replace('\n', "\r"));
    let wide =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for bytes in [
        plain.into(),
        marked.clone().into_bytes(),
        (lone + "x").into_bytes(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(plain, u16::to_be_bytes),
    ] {
        for cut in 0..bytes.len() {
            let (dir, mut lines) = (Dir::with(""), Vec::new());
            for part in [&bytes[..cut], &bytes[cut..]] {
                dir.append(part);
                let running = Running::start(dir.tail().max_length(10)).await;
                lines.extend(running.acked().await);
                running.stop().await;
            }
            let long = "line 3 is longer than the `max_length` of 10 bytes";
            assert_eq!(lines, ["é one", "😀", long, "end"], "{bytes:?} at {cut}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_line_longer_than_many_reads_keeps_the_offsets_after_it() {
    let dir = Dir::with(format!("a\n{}\nb\n", "x".repeat(300_000)));
    let running = Running::start(dir.tail().max_length(10)).await;
    assert_eq!(
        Vec::from_iter(running.take().await.iter().map(|it| it.data.offset())),
        [0, 2, 300_003]
    );
}

#[tokio::test(start_paused = true)]
async fn a_failed_line_comes_again_after_a_growing_delay_and_a_rejected_one_does_not() {
    let dir = Dir::with("a\n");
    let running = dir.start().await;
    let mut line = running.take().await.remove(0);
    // A delay is shortened at random by up to half.
    for (count, seconds) in [(2, 1), (3, 2), (4, 4)] {
        line.fail("no").await.unwrap();
        assert!(running.after(SECOND * seconds * 4 / 10).await.is_empty());
        line = running.after(SECOND * seconds * 7 / 10).await.remove(0);
        assert_eq!(
            (line.data.receive_count(), line.deliveries(), line.is_redelivered()),
            (count, count, true)
        );
    }
    line.on_failure(Action::Reject);
    line.fail("no").await.unwrap();
    running.stop().await;
    assert!(dir.run().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_line_that_never_finishes_stops_the_reading_at_a_distance_and_is_named() {
    let dir = Dir::with("a long enough line\n".repeat(120_000));
    let (open, gate) = tokio::sync::watch::channel(false);
    let pipeline = Pipeline::builder("test").producer(dir.tail().follow(false));
    let pipeline = pipeline.process(async move |message| {
        if message.data.line().number() == 2 {
            gate.clone().wait_for(|is_open| *is_open).await?;
        }
        Ok(())
    });
    let pipeline = pipeline.concurrency(2).start().await.unwrap();
    tokio::time::sleep(SECOND).await;
    let stats = pipeline.stats();
    assert!((100_000..105_000).contains(&stats.received), "{}", stats.received);
    assert!(stats.health().problems[0].ends_with("app.log waits for offset 19"));
    open.send_replace(true);
    assert_eq!(pipeline.join().await.unwrap().succeeded, 120_000);
}

#[tokio::test(start_paused = true)]
async fn without_following_it_ends_once_every_line_is_finished() {
    let dir = Dir::with("a\nb");
    for (more, expected) in [("", (2, 2)), ("", (0, 0)), ("c\n", (1, 1))] {
        dir.append(more);
        let pipeline = Pipeline::builder("test").producer(dir.tail().follow(false));
        let pipeline = pipeline.process(async |message| {
            if message.data.receive_count() == 1 { Err("not yet".into()) } else { Ok(()) }
        });
        let report = pipeline.start().await.unwrap().join().await.unwrap();
        assert_eq!((report.succeeded, report.failed), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_log_that_does_not_exist_yet_is_awaited_and_named() {
    let dir = Dir(tempfile::tempdir().unwrap());
    let running = dir.start().await;
    assert!(running.take().await.is_empty());
    assert_eq!(running.stage.stats().status, Status::Recovering);
    assert!(running.last_error().ends_with("app.log does not exist yet"));
    dir.append("a\n");
    assert_eq!(running.acked().await, ["a"]);
    assert_eq!(running.stage.stats().status, Status::Running);
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_followed_fails_the_start_and_leaves_no_checkpoint() {
    let dir = Dir::with("a\n");
    dir.append_to("packed", b"\x1f\x8b\x08");
    let tail = |log, checkpoint| stage_producers::tail(dir.path(log), dir.path(checkpoint));
    for (tail, cause) in [
        (tail("missing/log", "checkpoint"), "missing/log"),
        (tail("missing", "checkpoint").follow(false), "missing"),
        (tail("", "checkpoint"), "not a regular file"),
        (tail("packed", "checkpoint"), "gzip"),
        (tail("app.log", "missing/checkpoint"), "missing/checkpoint"),
        (tail("app.log", ""), "not a file"),
        (tail("missing", "missing"), "its own checkpoint"),
        (dir.tail().interval(Duration::ZERO), "`interval`"),
        (dir.tail().checkpoint_interval(Duration::ZERO), "`checkpoint_interval`"),
        (dir.tail().max_length(0), "`max_length`"),
        (dir.tail().requeue_backoff(Backoff::stop()), "`requeue_min`"),
        (dir.tail().max_failures(0), "`max_failures`"),
    ] {
        let error = refusal(tail).await;
        assert!(error.contains(cause), "{cause} is not in: {error}");
        assert!(!dir.path("checkpoint").exists());
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_durations_overflow_nothing() {
    let (dir, never) = (Dir::with("a\n"), Duration::MAX);
    let tail = dir.tail().interval(never).checkpoint_interval(never).rotation_wait(never);
    let running = Running::start(tail.on_failure(Action::RequeueAfter(never))).await;
    running.take().await[0].fail("no").await.unwrap();
    running.stop().await;
    assert_eq!(dir.run().await, ["a"]);
}

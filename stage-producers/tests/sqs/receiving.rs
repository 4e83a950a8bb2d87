use crate::script::*;
use stage_broadway::{Pipeline, SettingsLoader};
use stage_core::{
    Action, BackoffKind, Status,
    testing::{ConsumerProbe, check_producer},
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

fn times(script: &Script) -> Vec<u128> {
    script.requests(RECEIVE).iter().map(|it| it.0.as_millis()).collect()
}

#[tokio::test(start_paused = true)]
async fn it_asks_only_for_what_is_demanded_and_at_most_10_at_a_time() {
    let script = Script::new();
    let (_stage, mut probe) = script.add(0..99, 1).probed(options(), 0).await;
    probe.expect_silence().await;
    probe.ask(13);
    let _held = probe.take(13).await;
    probe.expect_silence().await;
    let asked = script.requests(RECEIVE).into_iter().map(|(_, it)| {
        ["MaxNumberOfMessages", "WaitTimeSeconds", "VisibilityTimeout"]
            .map(|name| it[name].as_u64().unwrap())
    });
    assert!(asked.eq([[10, 20, 60], [3, 20, 60]]));
}

#[tokio::test(start_paused = true)]
async fn it_follows_the_protocol() {
    let producer = Script::new().add(0..50, 1).producer(options());
    let got = check_producer(producer, 50).await.unwrap();
    assert!(got.iter().map(|it| it.data.body.parse::<u32>().unwrap()).eq(0..50));
}

#[tokio::test(start_paused = true)]
async fn requests_overlap_to_keep_100_workers_busy_and_fall_back_to_one() {
    let script = Script::new();
    script.add(0..2000, 1).fail(RECEIVE, &[Fault::Slow(SECOND / 2); 200]);
    let producer = script.producer(options().concurrent_receives(7));
    let pipeline = Pipeline::builder("test").producer(producer).concurrency(100);
    let pipeline = pipeline
        .process(async |_| Ok(tokio::time::timeout(SECOND, std::future::pending::<()>()).await));
    let pipeline = pipeline.start().await.unwrap();
    sleep(SECOND * 5 + SECOND / 4).await;
    assert_eq!(pipeline.stats().steps[0].busy, 100);
    let starts = times(&script);
    assert_eq!(starts.iter().map(|at| starts.iter().filter(|it| *it == at).count()).max(), Some(7));
    sleep(SECOND * 100).await;
    let before = script.requests(RECEIVE).len();
    sleep(SECOND * 200).await;
    assert_eq!((script.requests(RECEIVE).len() - before, pipeline.stats().succeeded), (10, 2000));
}

#[tokio::test(start_paused = true)]
async fn short_polls_slow_down_however_many_consumers_there_are() {
    let script = Script::new();
    let (stage, _probe) = script.probed(options().wait_time(Duration::ZERO), 1).await;
    let mut probes = Vec::new();
    for _ in 0..17 {
        probes.push(ConsumerProbe::new(&stage));
        probes[probes.len() - 1].ask(100);
        sleep(SECOND).await;
    }
    assert_eq!(times(&script), [0, 200, 600, 1400, 3000, 6200, 11200, 16200]);
}

#[tokio::test(start_paused = true)]
async fn long_polls_that_do_not_wait_slow_down_and_those_that_do_follow_at_once() {
    for (wait, expected) in [
        (20, [0, 200, 600, 1400, 3000, 6200, 11_200, 31_200, 51_200]),
        (1, [0, 200, 600, 1400, 2400, 3400, 4400, 5400, 6400]),
    ] {
        let script = Script::new();
        script.fail(RECEIVE, &[Fault::Empty; 6]);
        let _running = script.probed(options().wait_time(SECOND * wait), 100).await;
        sleep(SECOND * 60).await;
        assert_eq!(times(&script)[..9], expected);
    }
}

#[tokio::test(start_paused = true)]
async fn errors_and_silence_back_off_and_show_in_the_status() {
    let script = Script::new();
    let faults = [Fault::Silence, Fault::Error(400, "RequestThrottled"), Fault::Error(503, "Down")];
    script.add(["a"], 1).fail(RECEIVE, &faults);
    let (stage, mut probe) =
        script.probed(options().backoff_type(BackoffKind::Exponential), 1).await;
    for (wait, cause) in
        [(30_500, "no answer within 30s"), (1000, "RequestThrottled"), (2000, "Down")]
    {
        sleep(Duration::from_millis(wait)).await;
        let stats = stage.stats();
        assert!(stats.status == Status::Recovering && stats.last_error.unwrap().contains(cause));
    }
    probe.take(1).await;
    assert_eq!(
        (times(&script), stage.stats().status),
        (vec![0, 31_000, 33_000, 37_000], Status::Running)
    );
}

#[tokio::test(start_paused = true)]
async fn denied_access_ends_a_producer_only_if_it_has_never_worked() {
    let (script, denied) = (Script::new(), [Fault::Error(403, "AccessDenied")]);
    let start =
        stage_core::producer(script.fail("GetQueueAttributes", &denied).producer(options()))
            .start();
    assert!(start.await.unwrap_err().to_string().contains("AccessDenied"));
    let (stage, _probe) = script.fail(RECEIVE, &denied).probed(options(), 1).await;
    assert!(stage.join().await.unwrap_err().to_string().contains("AccessDenied"));

    script.add(["a", "b"], 1).fail("GetQueueUrl", &[Fault::Network]);
    let (stage, mut probe) = script.probed(options(), 1).await;
    assert_eq!(stage.stats().status, Status::Recovering);
    probe.take(1).await;
    script.fail(RECEIVE, &denied);
    probe.ask(1);
    assert_eq!(probe.take(1).await[0].data.body, "b");
}

#[tokio::test(start_paused = true)]
async fn a_fifo_receive_is_repeated_with_its_attempt_id() {
    for (queue, expected) in [("jobs.fifo", [true, false]), ("jobs", [true, true])] {
        let script = Script::new();
        script.add(["a"], 1).fail(RECEIVE, &[Fault::Network]);
        let _running = script.probed(options().queue(queue), 2).await;
        sleep(SECOND * 2).await;
        let ids = Vec::from_iter(
            script.requests(RECEIVE).into_iter().map(|it| it.1["ReceiveRequestAttemptId"].clone()),
        );
        assert_eq!(
            ([ids[0] == ids[1], ids[1] == ids[2]], ids[0].is_null()),
            (expected, queue == "jobs")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_lets_the_poll_end_within_the_deadline_and_releases_what_it_brings() {
    for (deadline, ends_after) in [(30, 5), (3, 3)] {
        let script = Script::new();
        let pipeline = Pipeline::builder("test").producer(script.producer(options()));
        let pipeline = pipeline
            .process(async |_| Ok(()))
            .shutdown_timeout(SECOND * deadline)
            .start()
            .await
            .unwrap();
        sleep(SECOND).await;
        pipeline.pause();
        sleep(SECOND).await;
        let began = Instant::now();
        let stop = async { (pipeline.shutdown().await.unwrap(), began.elapsed().as_secs()) };
        let ((report, took), ()) = tokio::join!(stop, async {
            sleep(SECOND * 5).await;
            script.add(["late"], 1);
            sleep(SECOND).await;
        });
        assert_eq!((report.received, took), (0, ends_after));
        assert_eq!(
            (script.entries(HIDE), script.requests(RECEIVE).len()),
            (vec!["late=0".into()], 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn bad_options_are_named() {
    let loaded = SettingsLoader::new().env_from("SQS", [("SQS_WAIT_TIME", "21s")]).load().unwrap();
    for (options, name) in [
        (options().queue(""), "queue"),
        (options().wait_time(SECOND).merge(loaded), "wait_time"),
        (options().max_messages(11), "max_messages"),
        (options().concurrent_receives(0), "concurrent_receives"),
        (options().linger(SECOND), "linger"),
        (options().visibility_timeout(SECOND * 43_201), "visibility_timeout"),
        (options().on_failure(Action::RequeueAfter(SECOND * 43_201)), "on_failure"),
        (options().dead_letter_queue("jobs"), "dead_letter_queue"),
    ] {
        let error =
            stage_core::producer(Script::new().producer(options)).start().await.unwrap_err();
        assert!(error.to_string().contains(&format!("`{name}`")), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn polls_that_fail_together_back_off_once() {
    let script = Script::new();
    script
        .add(0..999, 1)
        .fail(RECEIVE, &[Fault::Slow(SECOND); 7])
        .fail(RECEIVE, &[Fault::Network; 8]);
    let _running = script.probed(options().backoff_type(BackoffKind::Exponential), 500).await;
    sleep(SECOND * 5).await;
    assert!(times(&script).contains(&4000), "{:?}", times(&script));
}

#[tokio::test]
async fn a_missing_region_fails_the_start_and_a_closed_port_does_not() {
    use stage_producers::sqs::{Sqs, aws_sdk_sqs::Client};
    let listener = tokio::net::TcpSocket::new_v4().unwrap();
    listener.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let config = config(&format!("http://{}", listener.local_addr().unwrap()));
    let start = |config| {
        stage_core::producer(Sqs::new(options()).client(Client::from_conf(config))).start()
    };
    assert_eq!(start(config.clone().build()).await.unwrap().stats().status, Status::Recovering);
    let error = start(config.region(None).build()).await.unwrap_err();
    assert!(error.to_string().to_lowercase().contains("region"), "{error}");
}

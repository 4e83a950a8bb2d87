use crate::fixtures::*;
use async_nats::jetstream::consumer::{AckPolicy, Config};
use stage_broadway::Pipeline;
use std::time::SystemTime;

#[tokio::test]
async fn a_created_consumer_has_the_options_and_a_delivery_its_metadata() {
    let (stream, before) = (Stream::new().await, SystemTime::now());
    let to = |end| Outgoing::new(end).with_destination(stream.subject(end));
    stream
        .publish([to("b"), to("a.x").with_header("h", "1").with_header("h", "ü"), to("a.y")])
        .await;
    let options = stream.options.clone().filter_subject(stream.subject("a.*"));
    let (_stage, mut probe) =
        probed(Nats::new(options.ack_wait(MS * 7000).max_ack_pending(9))).await;
    let got = take(&mut probe, 2).await;
    let first = &got[0].data;
    assert_eq!((texts(&got), first.subject()), (vec!["a.x", "a.y"], &*stream.subject("a.x")));
    assert_eq!((first.sequence(), first.receive_count(), first.pending()), (2, 1, 1));
    assert_eq!(Vec::from_iter(first.headers()), [("h", &b"1"[..]), ("h", "ü".as_bytes())]);
    assert!((before..SystemTime::now()).contains(&first.timestamp().unwrap()));
    let config = stream.consumer().await.config;
    assert_eq!((config.ack_wait, config.max_ack_pending), (MS * 7000, 9));
}

#[tokio::test]
async fn a_created_consumer_has_room_beyond_the_budget() {
    let stream = Stream::new().await;
    let pipeline = Pipeline::builder("test").producer(stream.producer()).max_in_flight(200_000);
    let _pipeline = pipeline.process(async |_| Ok(())).start().await.unwrap();
    assert_eq!(stream.consumer().await.config.max_ack_pending, 300_000);
}

#[tokio::test]
async fn a_consumer_that_would_lose_work_fails_the_start() {
    let unfit = [
        (Config { ack_policy: AckPolicy::All, ..Config::default() }, "`ack_policy` all"),
        (Config { deliver_subject: Some(unique()), ..Config::default() }, "push consumer"),
        (Config::default(), "`filter_subject`"),
    ];
    for (config, cause) in unfit {
        let stream = Stream::new().await;
        stream.add_consumer(config).await;
        let options = stream.options.clone().filter_subject(stream.subject("a"));
        let error = refusal_of(Nats::new(options)).await;
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn settings_that_stall_or_repeat_work_are_logged() {
    let stream = Stream::new().await;
    let (ack_wait, inactive_threshold) = (MS * 500, MS * 60_000);
    let config = Config { max_ack_pending: 2, max_deliver: 3, ..Config::default() };
    stream.add_consumer(Config { ack_wait, inactive_threshold, ..config }).await;
    let log = logged(async {
        let pipeline = Pipeline::builder("test").producer(stream.producer());
        pipeline.process(async |_| Ok(())).start().await.unwrap().shutdown().await.unwrap();
    });
    let log = log.await;
    for setting in ["`max_ack_pending` is 2", "`max_deliver` is 3", "500ms", "inactive_threshold"] {
        assert!(log.contains(setting), "{setting}: {log}");
    }
}

#[tokio::test]
async fn a_full_max_ack_pending_shows_in_the_status_until_there_is_room() {
    let stream = Stream::filled(3).await;
    stream
        .add_consumer(Config { max_ack_pending: 2, max_expires: MS * 200, ..Config::default() })
        .await;
    let (stage, mut probe) = probed(stream.producer()).await;
    let held = take(&mut probe, 2).await;
    probe.ask(1);
    eventually("it says so", async || stage.stats().status == Status::Recovering).await;
    assert!(stage.stats().last_error.unwrap().contains("`max_ack_pending` of 2"));
    ack_all(held).await;
    assert_eq!(texts(&take(&mut probe, 1).await), ["2"]);
    assert_eq!(stage.stats().status, Status::Running);
}

#[tokio::test]
async fn the_consumers_limits_on_pulls_and_its_backoff_are_followed() {
    let stream = Stream::filled(20).await;
    let config =
        Config { max_batch: 3, max_expires: MS * 200, max_deliver: 5, ..Config::default() };
    stream.add_consumer(Config { backoff: vec![MS * 4000, MS * 60_000], ..config }).await;
    let (stage, mut probe) = probed(stream.producer()).await;
    let held = take(&mut probe, 20).await;
    probe.ask(5);
    let_pass(9000).await;
    assert_eq!(stream.consumer().await.delivered.consumer_sequence, 20);
    assert!(held.iter().all(|it| !it.is_lost()));
    stream.publish(["late"]).await;
    assert_eq!(texts(&take(&mut probe, 1).await), ["late"]);
    assert_eq!(stage.stats().last_error, None);
}

#[tokio::test]
async fn a_pause_withdraws_the_pulls() {
    let stream = Stream::new().await;
    let (stage, mut probe) = probed(stream.producer()).await;
    probe.ask(10);
    eventually("it pulls", async || stream.consumer().await.num_waiting > 0).await;
    stage.pause();
    eventually("it has stopped", async || stream.consumer().await.num_waiting == 0).await;
    stream.publish(["x"]).await;
    let_pass(1000).await;
    assert_eq!(stream.consumer().await.delivered.consumer_sequence, 0);
    stage.resume();
    assert_eq!(take(&mut probe, 1).await[0].data.receive_count(), 1);
}

#[tokio::test]
async fn a_deleted_consumer_is_created_again_or_else_waited_for() {
    for create in [true, false] {
        let stream = Stream::filled(1).await;
        stream.add_consumer(Config::default()).await;
        let (stage, mut probe) = probed(Nats::new(stream.options.clone().create(create))).await;
        let old = take(&mut probe, 1).await;
        probe.ask(1);
        stream.delete_consumer().await;
        if !create {
            let says_so =
                async || stage.stats().last_error.is_some_and(|it| it.contains("`create`"));
            eventually("it names the fix", says_so).await;
            stream.add_consumer(Config::default()).await;
        }
        assert_eq!(texts(&take(&mut probe, 1).await), ["0"]);
        assert!(old[0].is_lost());
        assert_eq!(stage.stats().status, Status::Running);
    }
}

#[tokio::test]
async fn an_ack_from_a_deleted_stream_does_not_settle_its_successors_message() {
    let stream = Stream::filled(1).await;
    let (_stage, mut probe) = probed(stream.producer()).await;
    let mut old = take(&mut probe, 1).await;
    stream.delete().await;
    stream.create(Default::default()).await;
    stream.publish(["new"]).await;
    let new = take(&mut probe, 1).await;
    assert_eq!((texts(&new), new[0].data.sequence()), (vec!["new"], old[0].data.sequence()));
    assert!(old[0].ack().await.is_err());
    drop(new);
    assert_eq!(texts(&take(&mut probe, 1).await), ["new"]);
}

#[tokio::test]
async fn a_stop_withdraws_its_pulls_first_so_a_release_costs_one_delivery() {
    let stream = Stream::filled(3).await;
    let pipeline = Pipeline::builder("test").producer(stream.producer()).concurrency(20);
    let pipeline = pipeline.process(async |_| {
        std::future::pending::<()>().await;
        Ok(())
    });
    let pipeline = pipeline.shutdown_timeout(MS * 300).start().await.unwrap();
    eventually("it has all", async || pipeline.stats().received == 3).await;
    pipeline.shutdown().await.unwrap();
    let (_stage, mut probe) = probed(stream.producer()).await;
    assert!(take(&mut probe, 3).await.iter().all(|it| it.data.receive_count() == 2));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_quick_pipeline_gets_each_message_once_and_stays_within_its_prefetch() {
    let stream = Stream::filled(6000).await;
    let pipeline =
        Pipeline::builder("test").producer(Nats::new(stream.options.clone().prefetch(20)));
    let pipeline = pipeline.max_in_flight(50).process(async |message| {
        if message.data.sequence() > 5000 {
            std::future::pending::<()>().await;
        }
        Ok(())
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("they are acked", async || {
        pipeline.stats().succeeded == 5000
            && stream.consumer().await.ack_floor.stream_sequence == 5000
    })
    .await;
    let consumer = stream.consumer().await;
    assert!(consumer.delivered.consumer_sequence <= 5070, "{consumer:?}");
}

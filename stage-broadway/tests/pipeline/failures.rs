use crate::fixtures::*;
use stage_broadway::{Action, Failure, FailureKind, Message, Pipeline, Producer, Retry};
use std::time::Duration;
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn an_error_a_panic_and_a_timeout_each_fail_one_message() {
    let (source, kinds) = (Recorder::new(), Log::new());
    let log = kinds.clone();
    let builder = source.pipeline(0..4).concurrency(1).timeout(SECOND);
    let builder = builder.process(async |message| match message.data {
        0 => Err("error".into()),
        1 => panic!("panic"),
        2 => std::future::pending().await,
        _ => Ok(()),
    });
    let builder = builder.failure_handler(async move |message, failure| {
        log.push((message.data, failure.kind()));
        Ok(())
    });
    builder.start().await.unwrap().join().await.unwrap();
    let expected = [(0, FailureKind::Error), (1, FailureKind::Panic), (2, FailureKind::Timeout)];
    assert_eq!(kinds.all(), expected);
    assert_eq!((source.tokens(Told::Reject), source.tokens(Told::Ack)), (vec![0, 1, 2], vec![3]));
}

#[tokio::test(start_paused = true)]
async fn a_retry_frees_its_worker_while_it_waits() {
    let (source, tries, began) = (Recorder::new(), Log::new(), Instant::now());
    let log = tries.clone();
    let builder = source.pipeline(0..2).concurrency(1).retry(Retry::attempts(3));
    let builder = builder.process(async move |message| {
        log.push(((message.data, message.attempt()), began.elapsed().as_millis()));
        if message.data == 0 && message.attempt() < 3 { Err("not yet".into()) } else { Ok(()) }
    });
    let report = builder.start().await.unwrap().join().await.unwrap();
    let (order, at): (Vec<_>, Vec<_>) = tries.all().into_iter().unzip();
    assert_eq!(order, [(0, 1), (1, 1), (0, 2), (0, 3)]);
    assert!((50..=101).contains(&at[2]) && (100..=201).contains(&(at[3] - at[2])), "{at:?}");
    assert_eq!(source.told.all(), [(1, Told::Ack), (0, Told::Ack)]);
    assert_eq!(report.retried, 2);
}

#[tokio::test(start_paused = true)]
async fn retries_end_at_the_limit_and_skip_permanent_failures() {
    let attempts = Log::new();
    let log = attempts.clone();
    let builder =
        Recorder::new().pipeline(0..2).retry(Retry::attempts(3)).process(async |message| {
            Err::<(), _>(if message.data == 0 { Failure::permanent("bad") } else { "busy".into() })
        });
    let builder = builder.failure_handler(async move |message, _| {
        log.push(message.attempt());
        Ok(())
    });
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(attempts.all(), [1, 3]);
}

#[tokio::test(start_paused = true)]
async fn the_source_hears_only_after_the_failure_handler_and_a_failing_one_requeues() {
    let source = Recorder::new();
    let builder = source.pipeline(0..3).concurrency(3).process(async |_| Err::<(), _>("no".into()));
    let builder = builder.failure_handler(async |message, _| {
        sleep(SECOND).await;
        message.on_failure(Action::Ack);
        assert_ne!(message.data, 2);
        if message.data == 1 { Err("the dead-letter queue is down".into()) } else { Ok(()) }
    });
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND / 2).await;
    assert_eq!(source.told.all(), []);
    assert_eq!(pipeline.join().await.unwrap().failed, 3);
    assert_eq!((source.tokens(Told::Ack), source.tokens(Told::Requeue).len()), (vec![0], 2));
}

#[tokio::test(start_paused = true)]
async fn without_a_handler_failures_are_logged_without_payload_or_flood() {
    let log = logged(async {
        let producer = stage_producers::iter(["secret"; 1000]).map(Message::new);
        let builder = Pipeline::builder("p").producer(producer);
        let pipeline = builder.process(async |_| Err::<(), _>("out of ink".into())).start().await;
        pipeline.unwrap().join().await.unwrap();
    });
    let log = log.await;
    assert_eq!(log.matches("out of ink").count(), 20, "{log}");
    assert!(!log.contains("secret"));
}

#[tokio::test(start_paused = true)]
async fn failures_that_persist_stop_the_pipeline() {
    let builder = Recorder::new().pipeline(0..).concurrency(1).max_consecutive_failures(3);
    let builder = builder.process(async |message| {
        sleep(Duration::from_millis(1)).await;
        if message.data < 30 && message.data % 3 == 0 { Ok(()) } else { Err("down".into()) }
    });
    let error = builder.start().await.unwrap().join().await.unwrap_err();
    assert!(error.to_string().ends_with(
        "3 messages in a row failed (`max_consecutive_failures`), the last: step `processors`: down"
    ));
    let report = error.report();
    assert_eq!((report.succeeded, report.failed, report.released), (10, 21, report.received - 31));
}

#[tokio::test(start_paused = true)]
async fn panics_in_ordered_by_and_in_drop_lose_nothing() {
    struct Fragile(u64);
    impl Drop for Fragile {
        fn drop(&mut self) {
            assert_ne!(self.0, 2);
        }
    }
    let source = Recorder::new();
    let producer = source.source(0..4).map(|message| message.map(Fragile));
    let builder =
        Pipeline::builder("test").producer(producer).ordered_by(|m| assert_ne!(m.data.0, 1));
    let builder =
        builder.process(async |message| Ok(Fragile(message.data.0.checked_sub(1).unwrap())));
    let report = builder.start().await.unwrap().join().await.unwrap();
    assert_eq!((report.succeeded, source.told.all().len()), (2, 4));
    assert_eq!(source.tokens(Told::Ack), [2, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_message_that_its_handler_gave_up_is_neither_batched_nor_a_success() {
    let (source, (batcher, batches)) = (Recorder::new(), collecting("all"));
    let pipeline = source.pipeline(0..3).process(async |message| {
        match message.data {
            0 => message.fail("no").await?,
            1 => message.release().await?,
            _ => message.ack().await?,
        }
        Ok(message.data)
    });
    let report = pipeline.batcher(batcher).start().await.unwrap().join().await.unwrap();
    assert_eq!((report.failed, report.released, report.succeeded), (1, 1, 1));
    assert_eq!((&batches.all()[0].0, source.told.all().len()), (&vec![2], 3));
}

#[test]
fn a_failure_survives_being_a_standard_error() {
    let back = Failure::from(Failure::permanent(std::fmt::Error).into_error());
    assert!(back.is_permanent() && back.downcast_ref::<std::fmt::Error>().is_some());
}

#[tokio::test]
async fn a_batcher_before_the_processor_is_refused() {
    let early = stage_broadway::Batcher::new("early", async |_| Ok(()));
    let error =
        Recorder::new().pipeline(0..1).batcher(early).process(pass).start().await.unwrap_err();
    assert!(error.to_string().contains("before `process`"), "{error}");
}

/// Never ends, and panics when it is cancelled.
async fn hang_with_a_bomb() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in a destructor");
        }
    }

    let _held = Bomb;
    std::future::pending().await
}

/// The late one comes after enough quick ones for a worker to be at full speed.
#[tokio::test(start_paused = true)]
async fn a_handler_that_panics_as_its_timeout_cancels_it_fails_alone() {
    for hangs in [0, 20_007] {
        let recorder = Recorder::new();
        let builder = recorder.pipeline(0..hangs + 5).timeout(SECOND);
        let builder = builder.process(async move |message| {
            if message.data == hangs {
                hang_with_a_bomb().await;
            }
            Ok(())
        });
        let report = builder.start().await.unwrap().join().await.unwrap();
        assert_eq!((report.succeeded, recorder.tokens(Told::Reject)), (hangs + 4, vec![hangs]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_panics_as_the_deadline_cancels_it_has_its_message_released() {
    let recorder = Recorder::new();
    let builder = recorder.pipeline(0..1).process(async |_| {
        hang_with_a_bomb().await;
        Ok(())
    });
    let pipeline = builder.start().await.unwrap();
    quiesce().await;
    assert!(pipeline.shutdown().await.unwrap().deadline_reached);
    assert_eq!(recorder.told.all(), [(0, Told::Release)]);
}

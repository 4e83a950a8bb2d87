use crate::fixtures::*;
use futures::StreamExt;
use stage_broadway::{Action, Batch, Batcher, Failure, Pipeline, Step, Trigger};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn settling_an_output_settles_its_message() {
    let (source, failed) = (Recorder { broken: Some(5), ..Recorder::new() }, Log::new());
    let log = failed.clone();
    let builder = source.pipeline(0..6).process(async |it| Ok(it.data.to_string())).keep_order();
    let builder = builder
        .failure_handler(async move |it, failure| Ok(log.push((it.data, failure.to_string()))));
    let (pipeline, outputs) = builder.start_stream().await.unwrap();
    let [mut a, mut b, mut c, d, mut e, mut f] =
        outputs.collect::<Vec<_>>().await.try_into().unwrap();
    assert_eq!((&*a.data, source.told.len(), pipeline.stats().in_flight), ("0", 0, 6));

    a.ack().await.unwrap();
    assert_eq!(source.told.all(), [(0, Told::Ack)]);
    b.fail("no").await.unwrap();
    c.release().await.unwrap();
    drop(d);
    quiesce().await;
    e.on_failure(Action::Requeue);
    e.fail("later").await.unwrap();
    assert!(f.ack().await.unwrap_err().to_string().contains("broken token"));
    let told = [Told::Ack, Told::Reject, Told::Release, Told::Requeue, Told::Requeue, Told::Ack];
    assert_eq!(source.told.all(), Vec::from_iter((0..).zip(told)));
    assert_eq!(failed.all(), [(1, "no".into()), (4, "later".into())]);
    let report = pipeline.join().await.unwrap();
    assert_eq!(
        (report.succeeded, report.failed, report.released, report.ack_failures),
        (2, 2, 2, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn acked_acknowledges_exactly_what_is_taken_and_dropping_it_releases_the_rest() {
    let (source, (audit, copies)) = (Recorder::new(), collecting("audit"));
    let builder = source.pipeline(0..).concurrency(1).process(pass).tee(audit.timeout(HOUR));
    let (pipeline, outputs) = builder.start_stream().await.unwrap();
    let began = Instant::now();
    assert_eq!(outputs.acked().take(3).collect::<Vec<_>>().await, [0, 1, 2]);
    let report = pipeline.join().await.unwrap();
    assert_eq!(source.tokens(Told::Ack), [0, 1, 2]);
    assert_eq!(copies.all(), [(vec![0, 1, 2], Trigger::Flush)]);
    assert_eq!(source.tokens(Told::Release).len() as u64, report.received - 3);
    assert!(began.elapsed().is_zero() && !report.deadline_reached);
}

#[tokio::test(start_paused = true)]
async fn no_step_starts_once_the_stream_is_dropped() {
    let (source, started) = (Recorder::new(), Log::new());
    let log = started.clone();
    let builder = source.pipeline(0..).concurrency(1).process(async move |message| {
        log.push(message.data);
        slow(message).await
    });
    let (pipeline, outputs) = builder.start_stream().await.unwrap();
    sleep(SECOND * 3 / 2).await;
    drop(outputs);
    let report = pipeline.join().await.unwrap();
    assert_eq!((started.all(), report.released), (vec![0, 1], report.received));
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_is_slow_or_does_not_settle_slows_intake() {
    let builder = Recorder::new().pipeline(0..).concurrency(2).process(pass);
    let (pipeline, mut outputs) = builder.start_stream().await.unwrap();
    sleep(SECOND).await;
    let stats = pipeline.stats();
    assert!(
        stats.unread >= 20 && stats.received <= 42 && stats.bottleneck == Step::Stream,
        "{stats:?}"
    );

    let held = outputs.by_ref().take_until(sleep(HOUR)).collect::<Vec<_>>().await;
    let stats = pipeline.stats();
    assert_eq!((held.len(), stats.max_in_flight, stats.stalled), (1040, 1040, Some(Step::Stream)));
}

#[tokio::test(start_paused = true)]
async fn the_deadline_releases_what_the_reader_holds_and_ends_the_stream() {
    let source = Recorder::new();
    let (pipeline, mut outputs) = source.pipeline(0..5).process(pass).start_stream().await.unwrap();
    let mut held = outputs.next().await.unwrap();
    assert!(pipeline.shutdown().await.unwrap().deadline_reached);
    assert!(outputs.next().await.is_none());
    assert!(held.ack().await.unwrap_err().to_string().contains("has ended"));
    assert_eq!((source.tokens(Told::Release).len(), source.told.len()), (5, 5));
}

#[tokio::test(start_paused = true)]
async fn one_pipeline_feeds_another_with_full_batches_and_the_acknowledgement_intact() {
    let (source, sizes) = (Recorder::new(), Log::new());
    let (told, log) = (source.told.clone(), sizes.clone());
    let builder = source.pipeline(0..500).process(async |it| Ok([it.data * 2, it.data * 2 + 1]));
    let (first, outputs) = builder.flatten().start_stream().await.unwrap();
    let store = Batcher::new("store", async move |batch: &mut Batch<u64>| {
        sleep(SECOND).await;
        assert!(told.all().iter().all(|(token, _)| !batch.contains(&(token * 2))));
        batch.iter().position(|&n| n == 15).into_iter().for_each(|at| batch.fail(at, "no"));
        Ok(log.push(batch.len()))
    });
    let second =
        Pipeline::builder("second").producer(stage_producers::stream(outputs)).process(pass);
    let second = second.batcher(store.size(250).timeout(HOUR)).start().await.unwrap();
    let (second, first) = (second.join().await.unwrap(), first.join().await.unwrap());
    assert_eq!([second.succeeded, second.failed, first.succeeded, first.failed], [999, 1, 499, 1]);
    assert_eq!((sizes.all(), source.tokens(Told::Reject)), (vec![250; 4], vec![7]));
}

#[tokio::test(start_paused = true)]
async fn order_keys_hold_across_a_stream() {
    let (source, started) = (Recorder::new(), Log::new());
    let log = started.clone();
    let (first, outputs) =
        source.ordered_pipeline(&[101, 102, 201]).process(pass).start_stream().await.unwrap();
    let second = Pipeline::builder("second").producer(stage_producers::stream(outputs));
    let second = second.process(async move |message| {
        log.push(slow(message).await?);
        if message.data == 101 { Err(Failure::from("no")) } else { Ok(()) }
    });
    second.start().await.unwrap().join().await.unwrap();
    first.join().await.unwrap();
    assert!(!started.all().contains(&102));
    let back = Vec::from_iter(source.told.all().into_iter().filter(|told| told.1 != Told::Ack));
    assert_eq!(back, [(101, Told::Requeue), (102, Told::Release)]);
}

#[tokio::test(start_paused = true)]
async fn a_message_that_skips_its_batch_is_left_out_of_the_stream() {
    let builder = Recorder::new().pipeline(0..3).keep_order().process(async |message| {
        if message.data == 1 {
            message.skip_batch();
        }
        Ok(message.data)
    });
    let (pipeline, outputs) = builder.start_stream().await.unwrap();
    assert_eq!(outputs.acked().collect::<Vec<_>>().await, [0, 2]);
    assert_eq!(pipeline.join().await.unwrap().succeeded, 3);
}

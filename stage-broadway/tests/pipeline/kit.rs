use crate::fixtures::*;
use stage_broadway::{Action, Trigger};
use tokio::time::Instant;

#[tokio::test(start_paused = true)]
async fn the_kit_replaces_the_sources_and_waits_for_no_batch_timeout() {
    let (source, (batcher, batches), began) = (Recorder::new(), collecting("b"), Instant::now());
    let builder = source.pipeline(0..).concurrency(1).process(async |message| match message.data {
        999 => Err("too large".into()),
        n => Ok(n),
    });
    let pipeline = builder.batcher(batcher.timeout(HOUR)).start_test().await.unwrap();

    assert_eq!(pipeline.send(1).await.action, Some(Action::Ack));
    let failed = pipeline.send(999).await;
    assert_eq!(failed.outcome.failure().unwrap().to_string(), "step `processors`: too large");
    assert!(matches!(failed.action, Some(Action::RequeueAfter(delay)) if delay <= SECOND));
    assert!(pipeline.send_batch(0..250).await.iter().all(|settled| settled.outcome.is_success()));

    let sizes: Vec<_> = batches.all().into_iter().map(|(items, why)| (items.len(), why)).collect();
    let (flush, size) = (Trigger::Flush, Trigger::Size);
    assert_eq!(sizes, [(1, flush), (100, size), (100, size), (50, flush)]);
    assert!(began.elapsed().is_zero() && source.told.all().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_test_can_send_a_redelivery() {
    let pipeline = stage_broadway::Pipeline::builder("test").process(async |message| {
        message.on_failure(Action::RequeueOnce);
        Err::<(), _>("no".into())
    });
    let pipeline = pipeline.start_test().await.unwrap();
    let again = |message: stage_broadway::Message<bool>| {
        let redelivered = message.data;
        message.with_redelivered(redelivered)
    };
    let settled = pipeline.send_batch_with([false, true], again).await;
    assert!(settled.iter().map(|it| it.action).eq([Action::Requeue, Action::Reject].map(Some)));
}

#[tokio::test(start_paused = true)]
async fn the_kit_applies_the_policy_of_the_declared_source() {
    let queue = stage_producers::BlockingQueue::<u64>::unbounded();
    let test = async |source: stage_producers::queue::AckingProducer<u64>| {
        let builder = stage_broadway::Pipeline::builder("test").producer(source).ordered_by(|_| ());
        let builder =
            builder.process(async |_| Err::<(), _>(stage_broadway::Failure::permanent("no")));
        builder.start_test().await.unwrap().send(1).await.action.unwrap()
    };
    let kept = test(queue.acking_producer().requeue_max(HOUR)).await;
    assert!(matches!(kept, Action::RequeueAfter(delay) if delay >= HOUR / 2), "{kept:?}");
    assert_eq!(test(queue.acking_producer().on_failure(Action::Ack)).await, Action::Ack);
}

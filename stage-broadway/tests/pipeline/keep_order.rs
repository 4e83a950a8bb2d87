use crate::fixtures::*;
use futures::StreamExt;
use stage_broadway::{Failure, Message, Retry};
use tokio::time::{Instant, sleep};

/// Takes up to 10 s, in no order.
async fn uneven(message: &mut Message<u64>) -> Result<u64, Failure> {
    sleep(SECOND * (message.data * 7 % 11) as u32).await;
    Ok(message.data)
}

#[tokio::test(start_paused = true)]
async fn outputs_reach_a_batcher_in_order_while_the_steps_stay_concurrent() {
    let ((batcher, batches), began) = (collecting("b"), Instant::now());
    let builder = Recorder::new().pipeline(0..200).keep_order().process(uneven).concurrency(20);
    let builder = builder.then("picky", async |it| match (it.data % 10, it.attempt()) {
        (3, _) | (5, 1) => Err("no".into()),
        _ => uneven(it).await,
    });
    let builder = builder.concurrency(20).retry(Retry::attempts(2)).batcher(batcher);
    builder.start().await.unwrap().join().await.unwrap();
    let stored = batches.all().into_iter().flat_map(|batch| batch.0);
    assert!(stored.eq((0..200).filter(|n| n % 10 != 3)));
    assert!(began.elapsed() < SECOND * 100);
}

#[tokio::test(start_paused = true)]
async fn parts_and_copies_keep_the_order_too() {
    let (audit, copies) = collecting("audit");
    let builder = Recorder::new().pipeline(0..30).process(uneven).concurrency(8).tee(audit);
    let builder = builder.then("split", async |it| Ok(it.data * 4..uneven(it).await? * 4 + 4));
    let builder = builder.concurrency(8).flatten().then("parts", uneven).concurrency(8);
    let (_, outputs) = builder.keep_order().start_stream().await.unwrap();
    assert_eq!(outputs.acked().collect::<Vec<_>>().await, Vec::from_iter(0..120));
    sleep(SECOND).await;
    assert!(copies.all().into_iter().flat_map(|batch| batch.0).eq(0..30));
}

#[tokio::test(start_paused = true)]
async fn what_waits_for_its_turn_counts_in_the_budget() {
    let (batcher, batches) = collecting("b");
    let builder = Recorder::new().pipeline(0..1000).max_in_flight(30).keep_order();
    let builder =
        builder.process(async |it| Ok((sleep(HOUR * u32::from(it.data == 0)).await, it.data).1));
    let pipeline = builder.concurrency(3).batcher(batcher).start().await.unwrap();
    sleep(HOUR / 2).await;
    let stats = pipeline.stats();
    assert_eq!((stats.received, stats.awaiting_turn, batches.len()), (30, 29, 0));
    assert_eq!(stats.bottleneck, stage_broadway::Step::Named("processors".into()));
    assert_eq!(pipeline.join().await.unwrap().succeeded, 1000);
}

#[tokio::test(start_paused = true)]
async fn later_outputs_do_not_wait_for_the_failure_handler_of_one_that_is_left_out() {
    let builder = Recorder::new().pipeline(0..3).keep_order().concurrency(2);
    let builder =
        builder.process(async |it| if it.data == 0 { Err("no".into()) } else { Ok(it.data) });
    let builder = builder.failure_handler(async |_, _| Ok(sleep(HOUR).await));
    let ((_, outputs), began) = (builder.start_stream().await.unwrap(), Instant::now());
    assert_eq!(outputs.acked().take(2).collect::<Vec<_>>().await, [1, 2]);
    assert!(began.elapsed().is_zero());
}

//! The search of a failed batch, the order of its keys, and sinks.

use super::source::*;
use crate::fixtures::*;
use futures::StreamExt;
use stage_broadway::{
    Batch, Batcher, Failure, Message, Pipeline, Producer, Retry, Sink, SinkShape,
};
use std::sync::Arc;
use tokio::time::{Instant, sleep};

fn store(work: impl Fn(&[u64]) -> Result<(), Failure> + Send + Sync + 'static) -> Batcher<u64> {
    let work = Arc::new(work);
    Batcher::new("store", async move |batch: &mut Batch<u64>| work(batch))
}

fn numbers(count: u64) -> stage_broadway::PipelineBuilder<u64, u64> {
    Pipeline::builder("test")
        .producer(stage_producers::iter(0..count).map(Message::new))
        .process(pass)
}

#[tokio::test(start_paused = true)]
async fn exactly_the_refused_rows_fail() {
    let bad: [fn(u64) -> bool; 3] = [|n| n % 20 == 0, |n| n % 1000 < 7, |n| n == 2999];
    for (bad, failure) in bad
        .into_iter()
        .flat_map(|bad| [(bad, Failure::permanent as fn(_) -> _), (bad, Failure::transient)])
    {
        let stored = Log::new();
        let store = store(refusing(bad, failure, &stored)).size(1000).retry(Retry::attempts(2));
        let report = numbers(3000)
            .concurrency(1)
            .batcher(store)
            .start()
            .await
            .unwrap()
            .join()
            .await
            .unwrap();
        assert!(sorted(&stored).into_iter().eq((0..3000).filter(|&n| !bad(n))));
        assert_eq!(report.failed as usize, 3000 - stored.len());
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_searched_only_where_its_handler_must_be_safe_to_repeat() {
    let calls = async |builder: stage_broadway::PipelineBuilder<u64, u64>,
                       failure: Failure,
                       change: fn(Batcher<u64>) -> Batcher<u64>| {
        let calls = Log::new();
        let log = calls.clone();
        let store = change(store(move |it| Err((log.push(it.len()), failure.clone()).1)));
        builder.batcher(store).start().await.unwrap().join().await.unwrap();
        calls.all()
    };
    let sourced = || Recorder::new().pipeline(0..100).process(pass);
    assert_eq!(calls(numbers(100), "no".into(), |it| it).await, [100]);
    assert_eq!(calls(sourced(), "no".into(), |it| it).await, [100, 1, 1, 1, 1, 1]);
    assert_eq!(
        calls(numbers(100), "no".into(), |it| it.retry(Retry::attempts(2))).await,
        [100, 100, 1, 1, 1, 1, 1]
    );
    assert_eq!(calls(sourced(), "no".into(), |it| it.search(false)).await, [100]);
    assert_eq!(calls(sourced(), Failure::timeout(SECOND), |it| it).await, [100]);
    assert_eq!(calls(sourced(), Failure::retry_after("no", SECOND), |it| it).await, [100]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_stays_together_through_an_outage() {
    for (kind, place) in
        everywhere().filter(|it| matches!(it.1, Place::Batcher | Place::PartBatcher))
    {
        let (queue, calls) = (Queue::new(kind, 0..100), Log::new());
        let log = calls.clone();
        let builder =
            working(queue.pipeline(), place, move |it| Err((log.push(it.len()), "away").1.into()));
        let _pipeline = builder.start().await.unwrap();
        sleep(HOUR).await;
        assert!(
            calls.all().chunks(6).all(|it| it == [100, 1, 1, 1, 1, 1]),
            "{kind:?} {place:?}: {:?}",
            calls.all()
        );
        assert!(calls.len() <= 6 * 130 && queue.rejected.len() == 0, "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_item_is_written_again_after_the_failed_one_of_its_key() {
    for retry in [Retry::default(), Retry::attempts(2)] {
        let (queue, written) = (Queue::new(Kind::Broker, [10, 20, 11]).closed(), Log::new());
        let log = written.clone();
        let store = Batcher::new("store", async move |batch: &mut Batch<u64>| {
            let is_first = log.len() == 0;
            batch.iter().skip(usize::from(is_first)).for_each(|&n| log.push(n));
            Ok(if is_first {
                batch.fail(0, "busy")
            })
        });
        let builder = queue.pipeline().concurrency(1).ordered_by(|it| it.data / 10).process(pass);
        builder.batcher(store.size(3).retry(retry)).start().await.unwrap().join().await.unwrap();
        assert_eq!((written.all(), queue.acked.all()), (vec![20, 11, 10, 11], vec![20, 10, 11]));
    }
}

/// A batcher that takes its items, and does not put them back.
fn taking(work: impl Fn(&[u64]) -> Result<(), Failure> + Send + Sync + 'static) -> Batcher<u64> {
    let work = Arc::new(work);
    Batcher::new("store", async move |batch: &mut Batch<u64>| work(&batch.take_items()))
}

#[tokio::test(start_paused = true)]
async fn the_culprit_is_found_although_the_handler_takes_its_items() {
    for kind in KINDS {
        let queue = Queue::new(kind, 0..50).closed();
        let store = taking(refusing(|n| n == 7, Failure::permanent, &Log::new()));
        queue.pipeline().process(pass).batcher(store).start().await.unwrap().join().await.unwrap();
        assert_eq!((queue.rejected.all(), queue.acked.len()), (vec![7], 49), "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_uses_up_no_delivery_of_a_message_that_cannot_wait_where_it_fails() {
    for (shape, is_keyed) in
        ["batcher", "parts", "stream"].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (queue, back_at, stored) =
            (Queue::new(Kind::Limited, 1..=30), Instant::now() + HOUR, Log::new());
        let store = refusing(move |_| Instant::now() < back_at, Failure::transient, &stored);
        let builder =
            if is_keyed { queue.pipeline().ordered_by(|it| it.data % 7) } else { queue.pipeline() };
        let builder = builder.process(async |it| Ok(std::mem::take(&mut it.data)));
        let pipeline = match shape {
            "batcher" => builder.batcher(taking(store)).start().await.unwrap(),
            "parts" => builder.keep_order().batcher(taking(store)).start().await.unwrap(),
            _ => {
                let (pipeline, mut outputs) = builder.start_stream().await.unwrap();
                tokio::spawn(async move {
                    while let Some(mut output) = outputs.next().await {
                        match store(&[output.data]) {
                            Ok(()) => output.ack().await.unwrap(),
                            Err(failure) => output.fail(failure).await.unwrap(),
                        }
                    }
                });
                pipeline
            }
        };
        sleep(HOUR + MINUTE * 10).await;
        assert!(sorted(&stored).into_iter().eq(1..=30), "{shape} {is_keyed}: {:?}", stored.all());
        let stats = pipeline.stats();
        assert_eq!(
            (queue.acked.len(), stats.received, stats.live_keys),
            (30, 30, 0),
            "{shape} {is_keyed}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_fails_after_marking_an_item_is_searched_all_the_same() {
    let queue = Queue::new(Kind::Broker, 0..100).closed();
    let store = Batcher::new("store", async |batch: &mut Batch<u64>| {
        if let Some(index) = batch.iter().position(|&n| n == 3) {
            batch.fail(index, Failure::permanent("invalid"));
        }
        if batch.contains(&70) { Err(Failure::permanent("refused")) } else { Ok(()) }
    });
    queue.pipeline().process(pass).batcher(store).start().await.unwrap().join().await.unwrap();
    assert_eq!((sorted(&queue.rejected), queue.acked.len()), (vec![3, 70], 98));
}

#[tokio::test(start_paused = true)]
async fn an_outage_that_begins_during_a_search_ends_it() {
    let (queue, calls) = (Queue::new(Kind::Broker, 0..1000), Log::new());
    let log = calls.clone();
    let store = store(move |_| match (log.push(()), log.len()).1 {
        2 => Ok(()),
        _ => Err("away".into()),
    });
    let _pipeline = queue.pipeline().process(pass).batcher(store.size(1000)).start().await.unwrap();
    quiesce().await;
    assert!(calls.len() < 25 && queue.acked.len() == 1, "{} calls", calls.len());
}

#[tokio::test(start_paused = true)]
async fn an_outage_that_begins_within_a_call_gives_nothing_up() {
    let (queue, calls) = (Queue::new(Kind::Broker, 0..200), Log::new());
    let store = Batcher::new("store", async move |batch: &mut Batch<u64>| {
        calls.push(());
        let first_failed = if calls.len() == 1 { 95 } else { 0 };
        Ok((first_failed..batch.len()).for_each(|index| batch.fail(index, "away")))
    });
    let builder = queue.pipeline().concurrency(1).ordered_by(|it| it.data % 8).process(pass);
    let _pipeline = builder.batcher(store).start().await.unwrap();
    sleep(HOUR).await;
    assert_eq!((queue.acked.len(), queue.rejected.len()), (95, 0));
}

#[tokio::test(start_paused = true)]
async fn a_stop_releases_the_items_behind_a_waiting_one_of_a_batcher_s_own_key() {
    let (queue, stored) = (Queue::new(Kind::Limited, [10, 20, 11]), Log::new());
    let store =
        store(refusing(|n| n == 10, Failure::transient, &stored)).size(1).ordered_by(|n| n / 10);
    let pipeline =
        queue.pipeline().concurrency(1).process(pass).batcher(store).start().await.unwrap();
    sleep(SECOND * 5).await;
    assert_eq!((pipeline.shutdown().await.unwrap().released, stored.all()), (2, vec![20]));
}

#[tokio::test(start_paused = true)]
async fn a_state_is_made_again_when_every_item_has_failed() {
    let (queue, states) = (Queue::new(Kind::Broker, 0..10).closed(), Log::new());
    let log = states.clone();
    let connect = async move || Ok((log.push(()), log.len()).1);
    let store = Batcher::with_state(
        "store",
        connect,
        async |&mut connection: &mut usize, batch: &mut Batch<u64>| {
            let result = if connection == 1 { Err("connection reset") } else { Ok(()) };
            batch.apply(vec![result; batch.len()])
        },
    );
    queue.pipeline().process(pass).batcher(store).start().await.unwrap().join().await.unwrap();
    assert_eq!((queue.acked.len(), states.len()), (10, 2));
}

#[tokio::test(start_paused = true)]
async fn failing_batches_do_not_starve_new_ones() {
    let queue = Queue::new(Kind::Limited, [1000]);
    queue.add(0..200, SECOND);
    queue.trickle(1001, 50, SECOND * 10);
    let store = Batcher::new("store", async |batch: &mut Batch<u64>| {
        sleep(SECOND).await;
        if batch[0] < 200 { Err("bad".into()) } else { Ok(()) }
    });
    let _pipeline = queue.pipeline().process(pass).batcher(store.size(1)).start().await.unwrap();
    sleep(SECOND * 900).await;
    assert_eq!(queue.acked.len(), 51);
}

/// An item's size is its number. It refuses 13, and hangs on 99.
struct Store(Log<(u128, Vec<u64>)>, Instant);

impl Sink<u64> for Store {
    async fn write(&self, items: &[u64]) -> Result<Vec<(usize, Failure)>, Failure> {
        self.0.push((self.1.elapsed().as_millis(), items.to_vec()));
        sleep(if items == [99] { HOUR } else { SECOND }).await;
        Ok(items
            .iter()
            .position(|&n| n == 13)
            .map(|at| (at, Failure::permanent("unlucky")))
            .into_iter()
            .collect())
    }

    fn shape(&self) -> SinkShape {
        SinkShape::new().size(4).bytes(50)
    }

    fn size_of(&self, &item: &u64) -> usize {
        item as usize
    }
}

#[tokio::test(start_paused = true)]
async fn a_sink_is_called_at_once_when_idle_and_in_its_own_shape_and_times_out() {
    let writes = Log::new();
    let sink = Batcher::sink("store", Store(writes.clone(), Instant::now()));
    let pipeline =
        Pipeline::builder("test").concurrency(1).process(pass).batcher(sink).start().await.unwrap();
    for group in [&[1][..], &[2, 3, 4, 5, 13, 30, 20, 99]] {
        group.iter().for_each(|&n| pipeline.try_push(Message::new(n)).unwrap());
        quiesce().await;
    }
    sleep(MINUTE * 3).await;
    let expected = [
        (0, vec![1]),
        (1000, vec![2, 3, 4, 5]),
        (2000, vec![13, 30]),
        (3000, vec![20]),
        (4000, vec![99]),
    ];
    assert_eq!(writes.all(), expected);
    let errors = Vec::from_iter(pipeline.recent_failures().into_iter().map(|it| it.error));
    assert_eq!(errors, ["batcher `store`: timed out after 120s", "batcher `store`: unlucky"]);
}

#[tokio::test(start_paused = true)]
async fn a_step_s_setting_after_a_batcher_is_refused_with_the_fix() {
    let error =
        numbers(1).batcher(collecting("b").0).retry(Retry::attempts(3)).start().await.unwrap_err();
    assert!(error.to_string().contains("`.batcher(batcher.retry(..))`"), "{error}");
    assert!(numbers(1).tee(collecting("b").0).timeout(SECOND).start().await.is_err());
    assert!(
        numbers(1).tee(collecting("b").0).then("next", pass).timeout(SECOND).start().await.is_ok()
    );
}

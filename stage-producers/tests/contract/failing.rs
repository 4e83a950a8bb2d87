//! The failure policy, as a pipeline with no setting but its numbers applies it to each source.

use crate::{source::*, support::*};
use parking_lot::Mutex;
use stage_broadway::{Batch, Batcher, Pipeline};
use stage_core::Failure;
use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};
use tokio::time::Instant;

const QUICK: Policy = Policy {
    requeue_min: Duration::from_millis(20),
    requeue_max: Duration::from_millis(100),
    max_failures: 10,
    has_place: true,
};

/// What handlers have noted, in its order.
#[derive(Clone)]
struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Clone> Log<T> {
    /// One for the test, and the same for its handler.
    fn pair() -> (Self, Self) {
        let entries = Arc::default();
        (Self(Arc::clone(&entries)), Self(entries))
    }

    /// Gives how many entries there are then.
    fn note(&self, entry: T) -> usize {
        let mut entries = self.0.lock();
        entries.push(entry);
        entries.len()
    }

    fn all(&self) -> Vec<T> {
        self.0.lock().clone()
    }

    async fn first(&self, count: usize) -> Vec<T> {
        eventually(&format!("{count} are noted"), async || self.0.lock().len() >= count).await;
        self.all()[..count].to_vec()
    }
}

impl Log<usize> {
    /// Waits until as many different numbers are noted, and checks that they are these.
    async fn assert_comes_to(&self, expected: impl IntoIterator<Item = usize>) {
        let (expected, noted) = (BTreeSet::from_iter(expected), || BTreeSet::from_iter(self.all()));
        eventually("all are stored", async || noted().len() >= expected.len()).await;
        assert_eq!(noted(), expected);
    }
}

/// A message that was left in the queue would come before one that is published now, or beside it.
async fn assert_is_empty<S: Source>(source: &S) {
    source.publish(bodies(9999..10_000)).await;
    let (_stage, mut probe) = probed(source.producer()).await;
    let last = take(&mut probe, 1).await;
    assert_eq!(sorted::<S>(&last), [9999]);
    assert_no_more::<S>(&mut probe, MS * 1200).await;
}

pub async fn a_permanent_failure_is_one_dead_letter_and_its_key_goes_on<S: Source>() {
    let (source, (runs, log)) = (filled_in_order::<S>(0..6).await, Log::pair());
    let pipeline = Pipeline::builder("test").producer(source.producer_with(QUICK));
    let pipeline = pipeline.ordered_by(|_| "one").process(async move |message| {
        log.note(number::<S>(message));
        if number::<S>(message) == 2 { Err(Failure::permanent("never")) } else { Ok(()) }
    });
    let pipeline = pipeline.start().await.unwrap();
    runs.first(6).await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((runs.all(), report.succeeded, report.failed), (Vec::from_iter(0..6), 5, 1));
    assert_eq!(source.dead_letters(1).await, bodies(2..3));
    assert_is_empty(&source).await;
}

/// `?` makes a transient failure of the parser's error, so only the evidence tells against it.
pub async fn a_malformed_record_among_good_ones_becomes_a_dead_letter<S: Source>() {
    let source = filled::<S>(0..3).await;
    source.publish(vec![b"{".into()]).await;
    let producer = source.producer_with(Policy { max_failures: 3, ..QUICK });
    let pipeline = Pipeline::builder("test")
        .producer(producer)
        .process(async |message| Ok(serde_json::from_slice::<usize>(&S::body(&message.data))?));
    let pipeline = pipeline.start().await.unwrap();
    let more = async {
        for number in 3.. {
            source.publish(bodies(number..number + 1)).await;
            let_pass(200).await;
        }
    };
    tokio::select! {
        letters = source.dead_letters(1) => assert_eq!(letters, [b"{"]),
        () = more => unreachable!(),
    }
    let report = pipeline.shutdown().await.unwrap();
    assert!(report.failed + report.retried >= 3);
}

/// A message that had become a dead letter, or that the broker had dropped, would never be stored.
pub async fn an_outage_and_then_a_shaky_store_cost_no_message<S: Source>() {
    let mut source = S::open(&S::shared_address(), &unique()).await;
    source.limit_deliveries().await;
    source.publish(bodies(0..10)).await;
    let ((stored, store), (refused, refusals)) = (Log::pair(), Log::pair());
    let (is_back, calls) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let is_up = is_back.clone();
    let pipeline = Pipeline::builder("test").producer(source.producer_with(QUICK));
    let pipeline = pipeline.process(async move |message| {
        if !is_up.load(SeqCst) || calls.fetch_add(1, SeqCst).is_multiple_of(5) {
            refusals.note(message.deliveries());
            return Err("the store is away".into());
        }
        Ok(store.note(number::<S>(message)))
    });
    let pipeline = pipeline.start().await.unwrap();
    let is_past_limits = async || refused.all().iter().any(|&count| count > QUICK.max_failures + 2);
    eventually("the outage has outlasted every limit", is_past_limits).await;
    is_back.store(true, SeqCst);
    source.publish(bodies(10..30)).await;
    stored.assert_comes_to(0..30).await;
    pipeline.shutdown().await.unwrap();
    assert_is_empty(&source).await;
}

pub async fn a_bad_record_with_no_place_is_kept_and_named_until_it_is_skipped<S: Source>() {
    let (source, (origins, log)) = (filled::<S>(0..5).await, Log::pair());
    let producer = source.producer_with(Policy { has_place: false, ..QUICK });
    let pipeline = Pipeline::builder("test").producer(producer).process(async move |message| {
        if number::<S>(message) == 2 {
            log.note(message.origin());
            return Err(Failure::permanent("never"));
        }
        Ok(())
    });
    let pipeline = pipeline.start().await.unwrap();
    let origin = origins.first(3).await.remove(0).unwrap();
    let is_named = || pipeline.health().problems.iter().any(|it| it.contains(&origin));
    eventually("health names it", async || is_named()).await;
    eventually("the others are done", async || pipeline.stats().succeeded == 4).await;
    pipeline.skip(&origin);
    eventually("it is skipped", async || !is_named()).await;
    pipeline.shutdown().await.unwrap();
    assert_is_empty(&source).await;
}

pub async fn a_key_keeps_its_order_through_a_transient_failure<S: Source>() {
    let (source, (stored, store)) = (filled_in_order::<S>(0..12).await, Log::pair());
    let pipeline = Pipeline::builder("test").producer(source.producer_with(QUICK)).concurrency(4);
    let pipeline = pipeline.ordered_by(|message| number::<S>(message) % 2);
    let pipeline = pipeline.process(async move |message| match number::<S>(message) {
        2 | 7 if message.deliveries() < 3 => Err("not now".into()),
        number => Ok(store.note(number)),
    });
    let _pipeline = pipeline.start().await.unwrap();
    let (even, odd): (Vec<_>, Vec<_>) =
        stored.first(12).await.into_iter().partition(|it| it % 2 == 0);
    assert_eq!((even, odd), (vec![0, 2, 4, 6, 8, 10], vec![1, 3, 5, 7, 9, 11]));
}

pub async fn a_refused_row_costs_its_batch_no_other<S: Source>() {
    let (source, (stored, store)) = (filled::<S>(0..40).await, Log::pair());
    let batcher = Batcher::new("store", async move |batch: &mut Batch<usize>| {
        if batch.contains(&17) {
            return Err(Failure::permanent("a check is violated"));
        }
        for &row in batch.iter() {
            store.note(row);
        }
        Ok(())
    });
    let pipeline = Pipeline::builder("test").producer(source.producer_with(QUICK));
    let pipeline = pipeline.process(async |message| Ok(number::<S>(message))).batcher(batcher);
    let pipeline = pipeline.start().await.unwrap();
    stored.assert_comes_to((0..40).filter(|&row| row != 17)).await;
    assert_eq!(source.dead_letters(1).await, bodies(17..18));
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((report.succeeded, report.failed), (39, 1));
}

pub async fn a_named_delay_is_kept_on_every_delivery<S: Source>() {
    let (source, (times, log)) = (filled::<S>(0..1).await, Log::pair());
    let pipeline = Pipeline::builder("test").producer(source.producer_with(QUICK));
    let pipeline = pipeline.process(async move |_| {
        log.note(Instant::now());
        Err::<(), _>(Failure::retry_after("busy", MS * 2500))
    });
    let _pipeline = pipeline.start().await.unwrap();
    for pair in times.first(3).await.windows(2) {
        // A lower bound, which no load on the machine can break. A broker has its own clock.
        assert!(pair[1] - pair[0] >= MS * 2450, "{:?}", pair[1] - pair[0]);
    }
}

/// There are more of them than the budget, and none comes again during the test. Some others succeed
/// meanwhile, or it would be an outage.
pub async fn failing_messages_do_not_keep_later_ones_out<S: Source>() {
    let (source, (stored, store)) = (filled::<S>(0..240).await, Log::pair());
    let is_good = |number: &usize| number.is_multiple_of(4) || *number >= 220;
    let slow = Policy { requeue_min: MS * 600_000, requeue_max: MS * 600_000, ..QUICK };
    let pipeline = Pipeline::builder("test").producer(source.producer_with(slow)).concurrency(2);
    let pipeline = pipeline.process(async move |message| match number::<S>(message) {
        number if is_good(&number) => Ok(store.note(number)),
        _ => Err("not now".into()),
    });
    let _pipeline = pipeline.start().await.unwrap();
    stored.assert_comes_to((0..240).filter(is_good)).await;
}

pub async fn a_dropped_message_comes_again_ever_later<S: Source>() {
    let source = filled::<S>(0..1).await;
    let policy = Policy { requeue_min: MS * 800, requeue_max: MS * 60_000, ..QUICK };
    let (_stage, mut probe) = probed(source.producer_with(policy)).await;
    let mut held = take(&mut probe, 1).await;
    // The first drop has no delay. Nor has the second, where the broker does not count.
    let mut gaps = Vec::new();
    while gaps.last().is_none_or(|&gap| gap < policy.requeue_min * 3) {
        assert!(gaps.len() < 6, "the delays do not grow: {gaps:?}");
        let dropped = Instant::now();
        drop(held);
        held = take(&mut probe, 1).await;
        gaps.push(dropped.elapsed());
    }
}

pub async fn a_message_keeps_its_origin_and_counts_its_deliveries<S: Source>() {
    let (source, (seen, log)) = (filled::<S>(0..2).await, Log::pair());
    let pipeline = Pipeline::builder("test").producer(source.producer_with(QUICK));
    let pipeline = pipeline.process(async move |message| {
        log.note((number::<S>(message), message.deliveries(), message.origin()));
        if message.deliveries() < 3 { Err("not now".into()) } else { Ok(()) }
    });
    let _pipeline = pipeline.start().await.unwrap();
    let mut seen = seen.first(6).await;
    seen.sort();
    let origins = [seen[0].2.clone(), seen[3].2.clone()];
    assert!(origins.iter().all(Option::is_some) && origins[0] != origins[1], "{origins:?}");
    let each = |number: usize| [1, 2, 3].map(|count| (number, count, origins[number].clone()));
    assert_eq!(seen, [each(0), each(1)].concat());
}

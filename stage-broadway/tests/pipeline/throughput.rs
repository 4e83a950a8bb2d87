//! Trouble in one place slows only what must wait for it.

use crate::fixtures::*;
use stage_broadway::{
    Backoff, Batch, Batcher, Failure, Message, Pipeline, PipelineBuilder, Producer, Retry, Step,
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

const MS: Duration = Duration::from_millis(1);
const MINUTE: Duration = Duration::from_secs(60);

fn endless() -> PipelineBuilder<u64> {
    Pipeline::builder("test").producer(stage_producers::iter(0..).map(Message::new))
}

/// Looks random.
fn scatter(n: u64) -> u64 {
    fastrand::Rng::with_seed(n).u64(..)
}

/// A batcher whose handler takes this long, and then writes the items down.
fn storing(name: &str, takes: Duration, stored: &Log<u64>) -> Batcher<u64> {
    let stored = stored.clone();
    Batcher::new(name, async move |batch: &mut Batch<u64>| {
        sleep(takes).await;
        Ok(batch.iter().for_each(|&n| stored.push(n)))
    })
}

/// How many entries are added in a second, over so many from now.
async fn rate<T: Clone>(log: &Log<T>, seconds: u32) -> usize {
    let before = log.len();
    sleep(SECOND * seconds).await;
    (log.len() - before) / seconds as usize
}

fn is_in_order(stored: &Log<u64>, key: impl Fn(u64) -> u64) -> bool {
    let mut latest = std::collections::HashMap::new();
    stored.all().into_iter().all(|n| latest.insert(key(n), n) < Some(n))
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_is_due_keeps_filling_while_no_handler_is_free() {
    for keys in [1, 2] {
        let stored = Log::new();
        let batcher = storing("b", SECOND * 3, &stored);
        let batcher = if keys > 1 { batcher.key(move |n| n % keys) } else { batcher };
        let builder = Pipeline::builder("test").producer(paced(0, 15)).process(pass);
        let _pipeline = builder.batcher(batcher).start().await.unwrap();
        sleep(MINUTE * 10).await;
        assert!(stored.len() >= 15 * 590, "{}", stored.len());
    }
}

#[tokio::test(start_paused = true)]
async fn order_keys_leave_no_batch_handler_idle() {
    let keys: [fn(u64) -> u64; 2] = [|n| n % 300, |n| scatter(n) % 300];
    let cases = keys
        .into_iter()
        .flat_map(|key| [(key, SECOND, false), (key, HOUR, false), (key, SECOND, true)]);
    for (key, timeout, is_the_batcher_s) in cases {
        let stored = Log::new();
        let batcher = storing("b", SECOND, &stored).concurrency(6).timeout(timeout);
        let builder = match is_the_batcher_s {
            true => {
                endless().concurrency(1).process(pass).batcher(batcher.ordered_by(move |&n| key(n)))
            }
            false => endless().ordered_by(move |it| key(it.data)).process(pass).batcher(batcher),
        };
        let (pipeline, mut busy) = (builder.start().await.unwrap(), 0);
        sleep(SECOND * 5 / 2).await;
        for _ in 0..30 {
            sleep(SECOND).await;
            busy += pipeline.stats().batchers[0].busy;
        }
        assert!(busy >= 165 && stored.len() >= 30 * 350, "{busy} busy, {} stored", stored.len());
        assert!(is_in_order(&stored, key));
        pipeline.abort();
    }
}

#[tokio::test(start_paused = true)]
async fn batches_are_whole_again_once_the_load_has_fallen() {
    let stored = Log::new();
    let builder = Recorder::new().pipeline(0..2000).producer(paced(2000, 20));
    let builder = builder.ordered_by(|it| it.data % 300).process(pass);
    let pipeline =
        builder.batcher(storing("b", MS * 100, &stored).concurrency(6)).start().await.unwrap();
    sleep(SECOND * 10).await;
    let before = pipeline.stats().batchers[0].batches;
    sleep(MINUTE).await;
    assert!(pipeline.stats().batchers[0].batches - before <= 61);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_held_up_in_a_batcher_does_not_hold_up_those_in_the_same_batches() {
    for hangs in [false, true] {
        let stored = Log::new();
        let log = stored.clone();
        let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
            if batch[0] == 0 && batch.attempt() == 1 {
                sleep(HOUR * u32::from(hangs)).await;
                return Err(Failure::retry_after("busy", HOUR));
            }
            sleep(MS * 10).await;
            Ok(batch.iter().for_each(|&n| log.push(n)))
        });
        let builder =
            Recorder::new().pipeline(0..10_000).ordered_by(|it| it.data % 100).max_waiting(100);
        let builder = builder.concurrency(1).process(async |message| {
            if message.data == 0 {
                message.flush_batch();
            }
            Ok(message.data)
        });
        let batcher = batcher.concurrency(1 + usize::from(hangs)).retry(Retry::attempts(2));
        let pipeline = builder.batcher(batcher).start().await.unwrap();
        sleep(SECOND * 10).await;
        assert_eq!((stored.len(), pipeline.stats().batchers[0].awaiting_key), (9900, 99));
        let batches = stored.len();
        assert_eq!(pipeline.join().await.unwrap().succeeded, 10_000);
        assert!(is_in_order(&stored, |n| n % 100) && stored.len() == batches + 100);
    }
}

#[tokio::test(start_paused = true)]
async fn open_batches_make_room_although_one_message_is_slow() {
    for (budget, flattens) in [(None, false), (Some(50), false), (Some(3), false), (None, true)] {
        let mut rates = Vec::new();
        for slow_one in [u64::MAX, 0] {
            let stored = Log::new();
            let work = async move |it: &mut Message<u64>| {
                Ok((sleep(if it.data == slow_one { MINUTE } else { MS }).await, it.data).1)
            };
            let builder = budget.into_iter().fold(endless(), |it, budget| it.max_in_flight(budget));
            let builder = match flattens {
                true => builder
                    .process(async |it| Ok(it.data * 50..it.data * 50 + 50))
                    .flatten()
                    .then("work", work),
                false => builder.process(work),
            };
            let batcher =
                storing("b", Duration::ZERO, &stored).key(|n| n % 5000).timeout(Duration::MAX);
            let pipeline = builder.concurrency(8).batcher(batcher).start().await.unwrap();
            sleep(SECOND).await;
            rates.push(rate(&stored, 1).await);
            pipeline.abort();
        }
        // The slow one has a worker, and a place in the budget.
        let share = if budget == Some(3) { 60 } else { 80 };
        assert!(rates[0] > 0 && rates[1] * 100 >= rates[0] * share, "{budget:?}: {rates:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_budget_as_large_as_a_batch_still_fills_it_when_every_message_is_slow() {
    let (batcher, batches) = collecting("b");
    let builder = Recorder::new().pipeline(0..300).max_in_flight(100).process(slow).concurrency(3);
    builder.batcher(batcher.timeout(HOUR)).start().await.unwrap().join().await.unwrap();
    assert_eq!(Vec::from_iter(batches.all().iter().map(|batch| batch.0.len())), [100; 3]);
}

/// The numbers of the healthy source begin here.
const HEALTHY: u64 = 1 << 40;

#[tokio::test(start_paused = true)]
async fn a_source_in_trouble_leaves_the_other_its_share() {
    let troubles = [
        "slow key",
        "slow key in a later step",
        "retries",
        "sink",
        "sink of parts",
        "acknowledger",
    ];
    for (trouble, comes_late) in troubles.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (stored, began) = (Log::new(), Instant::now());
        let flood =
            Recorder { delay: HOUR * u32::from(trouble == "acknowledger"), ..Recorder::new() };
        let healthy = futures::stream::iter(HEALTHY..);
        let healthy = futures::StreamExt::then(healthy, move |n| async move {
            let start = if comes_late { 2000 } else { 0 };
            tokio::time::sleep_until(began + MS * (start + (n - HEALTHY) as u32 * 2 / 3)).await;
            n
        });
        let work = |slow: &'static str| {
            async move |it: &mut Message<u64>| {
                sleep(if it.data < HEALTHY && trouble == slow { SECOND } else { MS }).await;
                if it.data < HEALTHY && trouble == "retries" {
                    Err(Failure::retry_after("no", HOUR))
                } else {
                    Ok(it.data)
                }
            }
        };
        let builder =
            flood.pipeline(0..).producer(stage_producers::stream(healthy).map(Message::new));
        let builder = builder.ordered_by(move |it| {
            if trouble.contains("key") { it.data.max(HEALTHY - 1) } else { it.data }
        });
        let builder = builder.process(work("slow key")).concurrency(4).retry(Retry::attempts(2));
        let builder = builder.then("later", work("slow key in a later step")).concurrency(4);
        let builder = match trouble {
            "sink of parts" => builder
                .then("split", async |it| {
                    Ok(vec![it.data; if it.data < HEALTHY { 500 } else { 1 }])
                })
                .flatten(),
            _ => builder,
        };
        let down = storing("down", HOUR * u32::from(trouble.contains("sink")), &Log::new());
        let builder =
            builder.batcher(down.when(|&n| n < HEALTHY)).batcher(storing("up", MS, &stored));
        let pipeline = builder.start().await.unwrap();
        sleep(SECOND * if comes_late { 3 } else { 1 }).await;
        let rate = rate(&stored, 2).await;
        assert!(rate >= 1400, "{trouble}, {comes_late}: {rate}, {:?}", pipeline.stats());
        pipeline.abort();
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_busy_source_uses_the_budget_that_an_idle_one_does_not() {
    let builder = endless().producer(then_silence(vec![])).process(pass).concurrency(4);
    let pipeline = builder.batcher(storing("b", HOUR, &Log::new())).start().await.unwrap();
    sleep(SECOND * 2).await;
    let stats = pipeline.stats();
    assert_eq!(
        (stats.in_flight, stats.max_in_flight),
        (220, 240),
        "the idle one keeps an ask of 20"
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_prepare_holds_up_only_its_group_and_the_later_messages_of_its_keys() {
    for fails_first in [false, true] {
        let (seen, calls) = (Log::new(), Log::new());
        let log = seen.clone();
        let builder =
            Recorder::new().pipeline(0..500).ordered_by(|it| it.data % 100).max_waiting(20);
        let builder =
            builder.max_demand(2).concurrency(2 - usize::from(fails_first)).max_in_flight(20);
        let builder = builder.retry(Retry::attempts(2)).prepare(async move |group| {
            calls.push(());
            match (group[0].data, calls.len()) {
                (0, 1) if fails_first => Err(Failure::retry_after("busy", MINUTE)),
                (0, 1) => Ok(sleep(MINUTE).await),
                _ => Ok(()),
            }
        });
        let pipeline =
            builder.process(async move |it| Ok(log.push(it.data))).start().await.unwrap();
        sleep(SECOND).await;
        assert!(seen.len() == 490 && seen.all().iter().all(|n| n % 100 >= 2), "{}", seen.len());
        assert_eq!(pipeline.join().await.unwrap().succeeded, 500);
        assert!(is_in_order(&seen, |n| n % 100));
    }
}

#[tokio::test(start_paused = true)]
async fn max_waiting_gives_messages_that_wait_room_of_their_own() {
    for (cause, place) in ["retry", "key"]
        .into_iter()
        .flat_map(|it| [(it, "processors"), (it, "later")])
        .chain([("retry", "b")])
    {
        let run = async |max_waiting| {
            let source = Recorder::new();
            let work = move |here: &'static str| {
                async move |it: &mut Message<u64>| match (it.data % 100, cause) {
                    (0, "retry") if here == place => Err(Failure::retry_after("busy", HOUR)),
                    (0, _) if here == place => Ok((sleep(HOUR).await, it.data).1),
                    _ => Ok(it.data),
                }
            };
            let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
                let unlucky = Vec::from_iter(
                    (0..batch.len()).filter(|&at| batch[at].is_multiple_of(100) && place == "b"),
                );
                Ok(unlucky
                    .into_iter()
                    .for_each(|at| batch.fail(at, Failure::retry_after("busy", HOUR))))
            });
            let builder = source.pipeline(0..50_000).max_waiting(max_waiting);
            let builder =
                builder.ordered_by(
                    move |it| if cause == "key" && it.data % 100 == 0 { 0 } else { it.data },
                );
            let builder =
                builder.process(work("processors")).concurrency(4).retry(Retry::attempts(2));
            let builder =
                builder.then("later", work("later")).concurrency(4).retry(Retry::attempts(2));
            let pipeline =
                builder.batcher(batcher.retry(Retry::attempts(2))).start().await.unwrap();
            sleep(MINUTE * 10).await;
            let stats = pipeline.stats();
            pipeline.abort();
            stats
        };
        let mut stats = None;
        let log = logged(async { stats = Some(run(0).await) }).await;
        let (stats, named) =
            (stats.unwrap(), if cause == "key" { Step::OrderKeys } else { Step::Retries });
        assert!(stats.received < 50_000 && stats.in_flight <= stats.max_in_flight, "{stats:?}");
        assert_eq!(stats.bottleneck, named(place.into()));
        let warning = log.lines().find(|line| line.contains("stalled")).unwrap();
        assert!(warning.contains(&format!("in `{place}` (see `max_waiting`)")), "{warning}");

        let (roomy, tight) = (run(500).await, run(100).await);
        assert_eq!((roomy.succeeded, roomy.in_flight), (49_500, 500), "{cause} in {place}");
        assert!(tight.received > stats.received && tight.in_flight <= tight.max_in_flight + 100);
    }
}

#[tokio::test(start_paused = true)]
async fn the_parts_of_several_keys_run_side_by_side() {
    let (gauge, began) = (Gauge::default(), Instant::now());
    let builder =
        Recorder::new().pipeline(0..8).ordered_by(|it| it.data).process(async |_| Ok(0..500));
    let builder = builder
        .concurrency(1)
        .flatten()
        .then("work", async move |_| Ok(gauge.during(SECOND).await));
    builder.concurrency(8).start().await.unwrap().join().await.unwrap();
    assert!(began.elapsed() < SECOND * 600, "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_retry_of_a_batch_backs_off_while_others_run() {
    let stored = Log::new();
    let log = stored.clone();
    let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
        if batch[0] == 0 { Err("no".into()) } else { Ok(batch.iter().for_each(|&n| log.push(n))) }
    });
    let retry = Retry::attempts(2).backoff(Backoff::exponential(HOUR, HOUR));
    let builder = Recorder::new().pipeline(0..1000).concurrency(1).process(pass);
    let _pipeline = builder.batcher(batcher.retry(retry)).start().await.unwrap();
    quiesce().await;
    assert_eq!(stored.len(), 900);
}

#[tokio::test(start_paused = true)]
async fn a_large_message_of_a_stuck_key_leaves_the_room_for_waiting_to_others() {
    let source = Recorder::new();
    let builder = source.pipeline(0..20).ordered_by(|it| it.data).max_waiting(500);
    let builder = builder.process(async |it| Ok(std::iter::repeat_n(it.data, 1000))).flatten();
    let builder =
        builder.then("work", async |it| Ok(sleep(if it.data == 0 { HOUR } else { MS }).await));
    let _pipeline = builder.concurrency(4).start().await.unwrap();
    sleep(MINUTE).await;
    assert_eq!(source.tokens(Told::Ack).len(), 19);
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_closes_by_weight_waits_quietly_for_a_key_with_the_failure_handler() {
    let source = Recorder::new();
    let batcher = Batcher::new(
        "b",
        async |it: &mut Batch<u64>| if it[0] == 100 { Err("no".into()) } else { Ok(()) },
    );
    let batcher = batcher.concurrency(2).weight(100, |&n| if n == 100 { 100 } else { 50 });
    let builder =
        Pipeline::builder("test").ordered_by(|it: &Message<u64>| it.data / 100).process(pass);
    let builder = builder.batcher(batcher).failure_handler(async |_, _| Ok(sleep(MINUTE).await));
    let (pipeline, acker) = (builder.start().await.unwrap(), source.acker());
    pipeline.push(acker.message(100, 100)).await.unwrap();
    quiesce().await;
    for n in [101, 200] {
        pipeline.push(acker.message(n, n)).await.unwrap();
    }
    sleep(MINUTE * 2).await;
    assert_eq!(source.tokens(Told::Ack), [200, 101]);
}

#[tokio::test(start_paused = true)]
async fn slow_calls_overlap_under_a_rate_limit_with_a_burst_of_one() {
    let builder = Recorder::new().pipeline(0..50).process(async |_| Ok(sleep(MINUTE).await));
    let builder = builder.concurrency(50).rate_limit(stage_broadway::RateLimit::new(1, MS * 100));
    let began = Instant::now();
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 50);
    assert!(began.elapsed() <= MINUTE + 5 * SECOND, "{:?}", began.elapsed());
}

//! What becomes of a failing message, on each kind of source and in each place.

use super::source::*;
use crate::fixtures::*;
use parking_lot::Mutex;
use stage_broadway::{
    Action, DeadLetter, Emitter, Failure, Flow, Lease, Message, Pipeline, Producer, Retry, Status,
};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn a_permanent_failure_is_one_dead_letter_and_its_key_goes_on() {
    for (kind, place) in everywhere() {
        let (queue, stored, began) =
            (Queue::new(kind, 0..1000).closed(), Log::new(), Instant::now());
        let builder = queue.pipeline().ordered_by(|it| it.data % 20);
        let builder = working(builder, place, refusing(|n| n == 107, Failure::permanent, &stored));
        let report = builder.start().await.unwrap().join().await.unwrap();
        assert_eq!((queue.rejected.all(), stored.len()), (vec![107], 999), "{kind:?} {place:?}");
        assert!(report.succeeded == 999 && began.elapsed() < SECOND * 10, "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_transient_refusal_holds_up_its_key_alone_until_it_is_given_up() {
    for (kind, place) in everywhere() {
        let (queue, stored) = (Queue::new(kind, 0..1000), Log::new());
        let builder = queue.pipeline().ordered_by(|it| it.data % 20);
        let builder = working(builder, place, refusing(|n| n == 107, Failure::transient, &stored));
        let pipeline = builder.start().await.unwrap();
        sleep(SECOND * 15).await;
        let others = Vec::from_iter((0..1000).filter(|n| n % 20 != 7 || *n < 107));
        assert_eq!(sorted(&queue.acked), others, "{kind:?} {place:?}");
        sleep(MINUTE * 10).await;
        assert_eq!(
            (queue.rejected.all(), queue.acked.len()),
            (vec![107], 999),
            "{kind:?} {place:?}"
        );
        let of_key = queue.acked.all().into_iter().filter(|n| n % 20 == 7);
        assert!(of_key.is_sorted() && pipeline.health().ready, "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_bad_message_is_a_dead_letter_within_ten_minutes() {
    for (kind, place) in everywhere() {
        let queue = Queue::new(kind, [0]);
        queue.add([1], SECOND * 5);
        let builder =
            working(queue.pipeline(), place, refusing(|n| n == 0, Failure::transient, &Log::new()));
        let pipeline = builder.start().await.unwrap();
        sleep(MINUTE * 10).await;
        let stats = pipeline.stats();
        assert_eq!(
            (queue.rejected.all(), queue.acked.all()),
            (vec![0], vec![1]),
            "{kind:?} {place:?}"
        );
        assert_eq!((stats.dead_letters, stats.failing), (1, 0), "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_and_then_a_flaky_store_cost_no_message() {
    for ((kind, place), keys) in everywhere().flat_map(|it| [(it, 0), (it, 3)]) {
        let (queue, back_at) = (Queue::new(kind, 0..60), Instant::now() + HOUR);
        let random = Mutex::new(fastrand::Rng::with_seed(1));
        let mut builder = queue.pipeline();
        if keys > 0 {
            builder = builder.ordered_by(move |it| it.data % keys);
        }
        let is_away = move || Instant::now() < back_at || random.lock().u8(..5) == 0;
        let builder =
            working(builder, place, move |_| if is_away() { Err("away".into()) } else { Ok(()) });
        let pipeline = builder.start().await.unwrap();
        sleep(HOUR / 2).await;
        let health = pipeline.health();
        assert!(health.live && health.problems.iter().any(|it| it.contains("away")), "{health:?}");
        sleep(HOUR).await;
        assert!(sorted(&queue.acked).into_iter().eq(0..60), "{kind:?} {place:?} {keys}");
        assert!(pipeline.health().ready, "{kind:?} {place:?} {keys}: {:?}", pipeline.health());
        assert!(keys == 0 || queue.acked.all().into_iter().filter(|n| n % keys == 0).is_sorted());
    }
}

#[tokio::test(start_paused = true)]
async fn one_tenant_s_outage_is_given_up_only_after_a_day() {
    for kind in KINDS {
        let queue = Queue::new(kind, 0..30).with(|it| it.requeue_max(MINUTE * 20));
        queue.trickle(100, 50, HOUR);
        let builder = working(
            queue.pipeline(),
            Place::Step,
            refusing(|n| n < 30, Failure::transient, &Log::new()),
        );
        let _pipeline = builder.start().await.unwrap();
        sleep(HOUR * 23).await;
        assert_eq!((queue.rejected.len(), queue.acked.len() >= 23), (0, true), "{kind:?}");
        sleep(HOUR * 3).await;
        assert_eq!((queue.rejected.len(), queue.lost.len()), (30, 0), "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_named_delay_and_a_snooze_are_honoured_and_never_count() {
    let failures: [fn() -> Failure; 2] =
        [|| Failure::retry_after("busy", MINUTE * 10), || Failure::snooze(MINUTE * 10)];
    for ((kind, place), failure) in
        everywhere().flat_map(|it| failures.map(|failure| (it, failure)))
    {
        let (queue, tries, shown) = (Queue::new(kind, [0]), Log::new(), Log::new());
        queue.trickle(1, 20, MINUTE * 10);
        let (log, seen) = (tries.clone(), shown.clone());
        let builder = queue.pipeline().failure_handler(async move |it, _| Ok(seen.push(it.data)));
        let builder =
            working(builder, place, move |numbers| match numbers.contains(&0) && log.len() < 15 {
                true => Err((log.push(Instant::now()), failure()).1),
                false => Ok(()),
            });
        let pipeline = builder.start().await.unwrap();
        sleep(HOUR * 4).await;
        let gaps = Vec::from_iter(tries.all().windows(2).map(|it| (it[1] - it[0]).as_secs()));
        assert!(gaps.iter().all(|gap| (600..603).contains(gap)), "{kind:?} {place:?}: {gaps:?}");
        assert_eq!((queue.acked.len(), queue.rejected.len()), (21, 0), "{kind:?} {place:?}");
        let is_quiet = shown.len() == 0
            && pipeline.recent_failures().is_empty()
            && pipeline.stats().failed == 0;
        assert_eq!(is_quiet, failure().is_snooze(), "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn messages_that_wait_for_a_retry_delay_no_first_try() {
    let (queue, firsts) = (Queue::new(Kind::Own, []), Log::new());
    queue.trickle(0, 400, SECOND / 2);
    let log = firsts.clone();
    let builder = queue.pipeline().retry(Retry::attempts(2)).process(async move |it| {
        (it.attempt() == 1).then(|| log.push(it.data));
        match it.data % 4 == 0 && it.attempt() == 1 {
            true => Err(Failure::retry_after("busy", MINUTE * 5)),
            false => Ok(()),
        }
    });
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND * 201).await;
    assert!(firsts.len() == 400 && pipeline.health().ready, "{:?}", pipeline.stats());
}

#[tokio::test(start_paused = true)]
async fn retries_never_starve_new_work() {
    for kind in KINDS {
        let queue = Queue::new(kind, 0..400);
        let builder = queue.pipeline().process(async |it| {
            sleep(SECOND).await;
            if it.data < 300 { Err("bad".into()) } else { Ok(()) }
        });
        let _pipeline = builder.start().await.unwrap();
        sleep(SECOND * 400).await;
        assert_eq!(queue.acked.len(), 100, "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_draws_few_messages_beyond_the_budget() {
    let queue = Queue::new(Kind::Limited, 0..5000);
    let builder = working(queue.pipeline(), Place::Step, |_| Err("away".into()));
    let pipeline = builder.start().await.unwrap();
    sleep(MINUTE).await;
    assert!(pipeline.stats().in_flight < 200, "{:?}", pipeline.stats());
    sleep(HOUR).await;
    assert_eq!(pipeline.stats().in_flight, 1040);
    assert!(
        pipeline
            .health()
            .problems
            .iter()
            .any(|it| it.contains("is full") && it.contains("queue@0"))
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_message_with_no_place_is_kept_and_named_until_it_is_skipped() {
    for (kind, place) in everywhere() {
        let queue = Queue::new(kind, 0..10).with(|it| it.has_dead_letters(false));
        let builder =
            working(queue.pipeline(), place, refusing(|n| n == 3, Failure::permanent, &Log::new()));
        let log = logged(async {
            let pipeline = builder.start().await.unwrap();
            sleep(HOUR).await;
            let health = pipeline.health();
            let names_it =
                |it: &String| it.contains(&queue.origin(3)) && it.contains("`dead_letters`");
            assert!(
                !health.ready && health.problems.iter().any(names_it),
                "{kind:?} {place:?}: {health:?}"
            );
            assert_eq!((queue.acked.len(), pipeline.stats().kept), (9, 1), "{kind:?} {place:?}");
            assert!(!pipeline.skip("another") && pipeline.skip(&queue.origin(3)));
            sleep(if kind == Kind::Broker { MINUTE } else { SECOND } + SECOND).await;
            assert!(queue.acked.len() == 10 && pipeline.health().ready, "{kind:?} {place:?}");
        });
        let log = log.await;
        assert!(
            log.contains(&format!("origin={}", queue.origin(3))) && log.contains("`skip`"),
            "{log}"
        );
        assert!((60..=121).contains(&log.matches("action=kept").count()), "{kind:?} {place:?}");
        assert_eq!((queue.rejected.len(), queue.lost.len()), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_handler_cannot_undo_a_skip() {
    for ((kind, place), fails) in everywhere().flat_map(|it| [(it, false), (it, true)]) {
        let queue = Queue::new(kind, [3]);
        let builder = queue.pipeline().ordered_by(|_| ()).failure_handler(async move |it, _| {
            it.on_failure(Action::Requeue);
            if fails { Err("also refused".into()) } else { Ok(()) }
        });
        let pipeline = working(builder, place, |_| Err("no".into())).start().await.unwrap();
        sleep(SECOND * 10).await;
        pipeline.skip(&queue.origin(3));
        sleep(MINUTE).await;
        assert_eq!(queue.acked.all(), [3], "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_search_of_a_prepared_group_sees_the_data_as_it_was_received() {
    let (queue, seen) = (Queue::new(Kind::Limited, 1..=5).closed(), Log::new());
    let builder = queue.pipeline().prepare(async |all| {
        all.iter_mut().for_each(|it| it.data *= 10);
        if all.iter().any(|it| it.data == 30) { Err(Failure::permanent("bad")) } else { Ok(()) }
    });
    let log = seen.clone();
    builder
        .process(async move |it| Ok(log.push(it.data)))
        .start()
        .await
        .unwrap()
        .join()
        .await
        .unwrap();
    assert_eq!((sorted(&seen), queue.rejected.all()), (vec![10, 20, 40, 50], vec![3]));
}

#[tokio::test(start_paused = true)]
async fn a_waiting_message_whose_lease_is_lost_is_let_go() {
    for (_, place) in everywhere().take(6) {
        let (lease, queue) = (Lease::new(), Queue::new(Kind::Limited, [0]));
        let leased = lease.clone();
        let builder = Pipeline::builder("test")
            .producer(queue.producer().map(move |it| it.with_lease(leased.clone())));
        let pipeline = working(builder, place, |_| Err("no".into())).start().await.unwrap();
        sleep(MINUTE * 5).await;
        lease.mark_lost();
        sleep(SECOND * 2).await;
        let stats = pipeline.stats();
        assert_eq!((stats.in_flight, stats.lost_leases, stats.failing), (0, 1, 0), "{place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_setting_skips_a_message() {
    let queue = Queue::new(Kind::Broker, 0..10).with(|it| it.has_dead_letters(false)).closed();
    let settings = serde_json::from_str(r#"{"skip": ["queue@3"]}"#).unwrap();
    let builder = queue.pipeline().settings(&settings);
    let builder =
        working(builder, Place::Step, refusing(|n| n == 3, Failure::permanent, &Log::new()));
    assert_eq!(
        (builder.start().await.unwrap().join().await.unwrap().failed, queue.acked.len()),
        (1, 10)
    );
}

#[tokio::test(start_paused = true)]
async fn a_finite_run_ends_with_an_error_that_names_what_still_fails() {
    let failures: [fn(&'static str) -> Failure; 2] = [Failure::permanent, Failure::transient];
    for ((kind, place), failure) in
        everywhere().flat_map(|it| failures.map(|failure| (it, failure)))
    {
        let queue = Queue::new(kind, 0..50).with(|it| it.has_dead_letters(false)).closed();
        let mut builder = queue.pipeline();
        if kind != Kind::Broker {
            builder = builder.ordered_by(|it| it.data % 5);
        }
        let builder = working(builder, place, refusing(|n| n == 33, failure, &Log::new()));
        let pipeline = builder.start().await.unwrap();
        let error = tokio::time::timeout(HOUR, pipeline.join()).await;
        let error = error
            .unwrap_or_else(|_| panic!("{kind:?} {place:?}: {:?}", pipeline.stats()))
            .unwrap_err();
        assert!(error.to_string().contains(&format!("`{}` (", queue.origin(33))), "{error}");
        let behind = if kind == Kind::Broker { 0 } else { 3 };
        assert_eq!(queue.acked.len(), 49 - behind, "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_releases_a_waiting_message_and_the_later_ones_of_its_key() {
    for (kind, place) in everywhere() {
        let queue = Queue::new(kind, 0..10);
        let builder = queue.pipeline().ordered_by(|it| it.data % 2);
        let builder =
            working(builder, place, refusing(|n| n == 3, Failure::transient, &Log::new()));
        let pipeline = builder.start().await.unwrap();
        sleep(MINUTE).await;
        let (began, report) = (Instant::now(), pipeline.shutdown().await.unwrap());
        assert_eq!(
            (sorted(&queue.acked), report.released),
            (vec![0, 1, 2, 4, 6, 8], 4),
            "{kind:?} {place:?}"
        );
        assert!(began.elapsed() < SECOND, "{kind:?} {place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_original_goes_only_once_its_letter_is_confirmed() {
    for (kind, place) in everywhere() {
        let (queue, letters, is_up) =
            (Queue::new(kind, 0..10), Log::new(), Arc::new(AtomicBool::new(false)));
        let (log, up) = (letters.clone(), is_up.clone());
        let builder = queue.pipeline().dead_letters(move |&n: &u64, letter: &DeadLetter| {
            let (log, is_up) = (log.clone(), up.load(SeqCst));
            let entry = (
                n,
                letter.origin().to_owned(),
                letter.failure().step().is_some(),
                letter.deliveries(),
            );
            async move { Ok(if is_up { log.push(entry) } else { std::future::pending().await }) }
        });
        let builder =
            working(builder, place, refusing(|n| n == 3, Failure::permanent, &Log::new()));
        let pipeline = builder.start().await.unwrap();
        sleep(HOUR).await;
        assert_eq!(queue.acked.len(), 9, "{kind:?} {place:?}");
        assert!(
            pipeline.health().problems[0].contains("cannot be written: timed out"),
            "{:?}",
            pipeline.health()
        );
        is_up.store(true, SeqCst);
        sleep(MINUTE * 3).await;
        assert_eq!(letters.all(), [(3, queue.origin(3), true, 1)], "{kind:?} {place:?}");
        assert_eq!(
            (queue.acked.len(), queue.rejected.len(), pipeline.health().ready),
            (10, 0, true)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_delivery_and_a_dead_letter_have_the_data_as_it_was_received() {
    let (queue, seen) = (Queue::new(Kind::Own, [7]).closed(), Log::new());
    let (tries, letters) = (seen.clone(), seen.clone());
    let builder = queue.pipeline().process(async move |it| {
        tries.push(std::mem::take(&mut it.data));
        Err::<(), _>(if it.deliveries() < 3 { "no".into() } else { Failure::permanent("never") })
    });
    let builder = builder
        .dead_letters(move |&n: &u64, _: &DeadLetter| std::future::ready(Ok(letters.push(n))));
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(seen.all(), [7; 4]);
}

#[tokio::test(start_paused = true)]
async fn a_message_with_no_source_goes_to_the_dead_letters_and_is_never_kept() {
    for is_up in [true, false] {
        let letters = Log::new();
        let log = letters.clone();
        let builder = Pipeline::builder("test").process(async |_| Err::<(), _>("no".into()));
        let builder = builder.dead_letters(move |&n: &u64, _: &DeadLetter| {
            std::future::ready(if is_up { Ok(log.push(n)) } else { Err("down".into()) })
        });
        let (pipeline, mut message) = (builder.start().await.unwrap(), Message::new(7));
        let outcome = message.outcome();
        pipeline.push(message).await.unwrap();
        assert!(outcome.await.failure().is_some());
        assert_eq!((letters.len(), pipeline.stats().in_flight), (usize::from(is_up), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn the_failure_handler_sees_each_delivery_and_can_change_what_is_done() {
    for (kind, place) in everywhere() {
        let (queue, seen) = (Queue::new(kind, [7]).closed(), Log::new());
        let log = seen.clone();
        let builder = queue.pipeline().failure_handler(async move |it, failure| {
            let is_requeue = matches!(it.failure_action(), Some(Action::RequeueAfter(_)));
            log.push((
                it.data,
                it.deliveries(),
                failure.deliveries(),
                it.origin().is_some(),
                is_requeue,
            ));
            Ok(if it.deliveries() == 3 {
                it.on_failure(Action::Reject)
            })
        });
        working(builder, place, |_| Err("no".into())).start().await.unwrap().join().await.unwrap();
        let expected = [1, 2, 3].map(|count| (7, count, Some(count), kind != Kind::Own, true));
        assert_eq!(
            (seen.all(), queue.rejected.all()),
            (expected.into(), vec![7]),
            "{kind:?} {place:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_comes_again_and_order_holds() {
    for kind in KINDS {
        let (queue, done) = (Queue::new(kind, 0..20).closed(), Log::new());
        let log = done.clone();
        let builder =
            queue.pipeline().ordered_by(|_| ()).timeout(SECOND).process(async move |it| {
                sleep(HOUR * u32::from(it.data == 5 && !it.is_redelivered())).await;
                Ok(log.push(it.data))
            });
        builder.start().await.unwrap().join().await.unwrap();
        assert!(done.all().into_iter().eq(0..20) && queue.rejected.len() == 0, "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_explicit_requeue_and_a_drop_come_again_ever_more_slowly() {
    for (kind, drops) in
        [Kind::Broker, Kind::Own].into_iter().flat_map(|it| [(it, true), (it, false)])
    {
        let (queue, runs) =
            (Queue::new(kind, [0]).with(|it| it.on_failure(Action::Requeue)), Log::new());
        let log = runs.clone();
        let text = logged(async {
            if drops {
                let source = stage_core::producer(queue.producer()).start().await.unwrap();
                let dropping = stage_core::consumer_fn(move |_| {
                    std::future::ready(Ok(log.push(Instant::now())))
                });
                let consumer = stage_core::consumer(dropping)
                    .subscribe_to(&source, stage_core::Demand::default());
                let consumer = consumer.start().await.unwrap();
                sleep(MINUTE * 10).await;
                source.stop();
                return drop(consumer.join().await);
            }
            let work = move |_: &[u64]| Err((log.push(Instant::now()), "no").1.into());
            let pipeline = working(queue.pipeline(), Place::Step, work).start().await.unwrap();
            sleep(MINUTE * 10).await;
            pipeline.shutdown().await.unwrap();
        });
        assert_eq!(text.await.contains("dropped unsettled"), drops);
        let gaps = Vec::from_iter(runs.all().windows(2).map(|it| it[1] - it[0]));
        assert!(
            gaps[0] < SECOND * 2 && gaps[8..].iter().all(|&gap| gap >= MINUTE / 2),
            "{kind:?} {drops}: {gaps:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_producer_backs_off_after_a_transient_error_and_health_shows_it() {
    struct Flaky(Instant);

    impl Producer for Flaky {
        type Event = Message<u64>;

        async fn handle_demand(
            &mut self,
            _: usize,
            out: &mut Emitter<Message<u64>>,
        ) -> Result<Flow, Failure> {
            if Instant::now() < self.0 {
                return Err("no connection".into());
            }
            out.push(Message::new(1));
            Ok(Flow::Done)
        }
    }

    let builder = Pipeline::builder("test").producer(Flaky(Instant::now() + MINUTE)).process(pass);
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND * 30).await;
    assert_eq!(pipeline.stats().sources[0].status, Status::Recovering);
    assert!(pipeline.health().live && pipeline.health().problems[0].contains("no connection"));
    assert_eq!(pipeline.join().await.unwrap().succeeded, 1);
}

#[tokio::test(start_paused = true)]
async fn a_state_is_made_again_when_its_database_has_restarted() {
    let restarted_at = Instant::now() + SECOND * 5;
    let builder =
        Pipeline::builder("test").producer(stage_producers::iter(0..100).map(Message::new));
    let builder = builder.concurrency(4).retry(Retry::attempts(2)).process_with_state(
        async || Ok(Instant::now()),
        async move |connected_at, _: &mut Message<u64>| {
            sleep(SECOND).await;
            let is_broken = *connected_at < restarted_at && restarted_at <= Instant::now();
            if is_broken { Err("connection reset".into()) } else { Ok(()) }
        },
    );
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 100);
}

#[tokio::test(start_paused = true)]
async fn scattered_failures_are_not_in_a_row_wherever_the_successes_wait() {
    for (_, place) in everywhere().take(6) {
        let queue = Queue::new(Kind::Broker, 0..1000).closed();
        let builder = queue.pipeline().max_consecutive_failures(10);
        let mut builder =
            working(builder, place, refusing(|n| n % 5 == 0, Failure::permanent, &Log::new()));
        if !matches!(place, Place::Batcher | Place::PartBatcher) {
            builder = builder.batcher(collecting("rest").0);
        }
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 200, "{place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_pipeline_s_failure_follows_the_policy_of_the_first() {
    let (queue, letters) = (
        Queue::new(Kind::Limited, 0..10).with(|it| it.has_dead_letters(false)).closed(),
        Log::new(),
    );
    let log = letters.clone();
    let first = queue
        .pipeline()
        .process(pass)
        .dead_letters(move |&n: &u64, _: &DeadLetter| std::future::ready(Ok(log.push(n))));
    let (first, outputs) = first.start_stream().await.unwrap();
    let second = Pipeline::builder("second").producer(stage_producers::stream(outputs)).process(
        async |it| {
            assert_eq!(it.origin(), Some(format!("queue@{}", it.data)));
            match it.data {
                3 => Err(Failure::permanent("bad")),
                5 if it.deliveries() < 6 => Err("busy".into()),
                _ => Ok(()),
            }
        },
    );
    second.start().await.unwrap().join().await.unwrap();
    first.join().await.unwrap();
    assert_eq!((letters.all(), queue.acked.len(), queue.lost.len()), (vec![3], 10, 0));
}

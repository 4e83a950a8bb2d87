use crate::fixtures::*;
use stage_core::{
    Backoff, Demand, Ending, Failure, Flow, Restart, Status, consumer_fn, consumer_from, producer,
    producer_fn, producer_from,
    testing::{ConsumerProbe, ProducerProbe},
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn a_restarted_producer_keeps_its_demand_until_the_limit_ends_it() {
    let mut generation = 0;
    let source = producer_from(move || {
        generation += 1;
        producer_fn(move |demand, out| {
            out.push((generation, demand));
            if generation % 2 == 0 { panic!("even") } else { Err("odd".into()) }
        })
    });
    let source = source.start().await.unwrap();
    let mut probe = ConsumerProbe::new(&source);
    probe.ask(10);
    probe.expect([(1, 10), (2, 9), (3, 8), (4, 7)]).await;
    let Ending::Failed(error) = probe.expect_ending().await else { panic!("it should fail") };
    assert_eq!(error.failure().to_string(), "panicked: even");
    assert_eq!(source.stats().restarts, 3);
}

#[tokio::test(start_paused = true)]
async fn a_restarted_consumer_gets_the_rest_of_its_group_and_old_failures_are_forgotten() {
    let (source, seen) = (ProducerProbe::start().await, Log::new());
    let log = seen.clone();
    let sink = consumer_from(move || {
        let log = log.clone();
        consumer_fn(move |n: u32| {
            log.push(n);
            std::future::ready(if n % 4 == 1 { Err("no".into()) } else { Ok(()) })
        })
    });
    let sink = sink.restart(Restart::limit(1, SECOND)).subscribe_to(&source, Demand::default());
    let sink = sink.start().await.unwrap();
    for round in 0..5 {
        source.emit(round * 4..round * 4 + 4);
        sleep(2 * SECOND).await;
    }
    assert_eq!(seen.take(), Vec::from_iter(0..20));
    assert_eq!((sink.stats().restarts, sink.stats().received), (5, 20));
}

#[tokio::test(start_paused = true)]
async fn back_off_retries_transient_errors_with_the_same_state() {
    let mut calls = 0;
    let flaky = producer_fn(move |_, out| {
        calls += 1;
        match calls {
            1 | 2 => return Err("not yet".into()),
            3 => out.push(calls),
            _ => return Err(Failure::permanent("never")),
        }
        Ok(Flow::Continue)
    });
    let source = producer(flaky).backoff(Backoff::exponential(SECOND, 9 * SECOND));
    let source = source.start().await.unwrap();
    let (mut probe, start) = (ConsumerProbe::new(&source), Instant::now());
    probe.ask(1);
    quiesce().await;
    assert_eq!(source.stats().status, Status::Recovering);
    probe.expect([3]).await;
    assert_eq!((start.elapsed(), source.stats().status), (3 * SECOND, Status::Running));
    probe.ask(1);
    assert_eq!(source.join().await.unwrap_err().failure().to_string(), "never");
}

#[tokio::test(start_paused = true)]
async fn restart_needs_a_factory() {
    let error = producer(numbers(0..1)).restart(Restart::default()).start().await.unwrap_err();
    assert!(error.to_string().contains("`restart` needs a factory"));
}

#[test]
fn back_off_stays_within_its_bounds() {
    let (min, max) = (SECOND, 30 * SECOND);
    for failures in [1, 2, 5, 6, 64, u32::MAX] {
        let full = Backoff::exponential(min, max).delay(failures).unwrap();
        assert_eq!(full, (min * (1 << (failures - 1).min(5))).min(max));
        for _ in 0..100 {
            let jittered = Backoff::random_exponential(min, max).delay(failures).unwrap();
            assert!((full / 2..=full).contains(&jittered));
            assert!((min..=max).contains(&Backoff::random(min, max).delay(failures).unwrap()));
        }
    }
    assert_eq!(Backoff::stop().delay(1), None);
    assert!(Backoff::random_exponential(min, Duration::MAX).delay(u32::MAX).is_some());
    assert_eq!(Backoff::random(max, min).check("wait").unwrap_err().setting(), "wait");
}

use crate::fixtures::*;
use stage_core::{
    Consumer, Demand, Ending, Events, Failure, Flow, Subscription, consumer, consumer_fn, producer,
    producer_consumer, producer_fn,
    testing::{ConsumerProbe, ProducerProbe},
    transform_fn,
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn first_ask_is_the_maximum_and_more_is_asked_at_the_minimum() {
    let source = ProducerProbe::start().await;
    let sink = consumer(Collect::default()).subscribe_to(&source, Demand::between(4, 10));
    let sink = sink.start().await.unwrap();
    source.expect_demand(10).await;
    source.emit(0..5);
    source.expect_demand(5).await;
    source.emit([5]);
    source.expect_demand(10).await;
    source.emit(6..16);
    source.finish();
    let sizes: Vec<_> = sink.join().await.unwrap().0.iter().map(Vec::len).collect();
    assert_eq!(sizes, [5, 1, 6, 4]);
}

#[tokio::test(start_paused = true)]
async fn default_demand_is_500_to_1000() {
    let source = producer(numbers(0..2000)).start().await.unwrap();
    let sink = consumer(Collect::default()).subscribe_to(&source, Demand::default());
    let groups = sink.start().await.unwrap().join().await.unwrap().0;
    assert!(groups.iter().all(|group| group.len() == 500));
    assert_eq!(source.join().await.unwrap().demands[0], 1000);
}

#[tokio::test(start_paused = true)]
async fn unmet_demand_is_remembered_for_the_producer() {
    let seen = Log::new();
    let log = seen.clone();
    let one_at_a_time = producer_fn(move |demand, out| {
        log.push(demand);
        out.push(demand);
        Ok(Flow::Continue)
    });
    let source = producer(one_at_a_time).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&source);
    let start = Instant::now();
    probe.ask(3);
    probe.expect([3, 2, 1]).await;
    assert_eq!(start.elapsed(), Duration::ZERO);
    probe.expect_silence().await;
    assert_eq!(seen.take(), [3, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn an_empty_producer_is_polled_ever_less_often_however_many_ask() {
    let calls = Log::new();
    let log = calls.clone();
    let empty = producer_fn::<u8, _>(move |_, _| {
        log.push(Instant::now());
        Ok(Flow::Continue)
    });
    let source = producer(empty).start().await.unwrap();
    let probe = ConsumerProbe::new(&source);
    for _ in 0..700 {
        probe.ask(1);
        quiesce().await;
    }
    let gaps: Vec<_> = calls.take().windows(2).map(|at| (at[1] - at[0]).as_millis()).collect();
    assert_eq!(gaps, [1, 2, 4, 8, 16, 32, 64, 128, 200, 200]);
}

#[tokio::test(start_paused = true)]
async fn asks_add_up_without_overflow_and_zero_does_nothing() {
    let source = ProducerProbe::<u8>::start().await;
    let probe = ConsumerProbe::new(&source);
    probe.ask(0);
    assert_eq!(source.demand(), 0);
    probe.ask(3);
    probe.ask(4);
    assert_eq!(source.demand(), 7);
    probe.ask(usize::MAX);
    probe.ask(usize::MAX);
    assert_eq!(source.demand(), 1000, "the window bounds what is under way");
    assert_eq!(probe.subscription().owed(), usize::MAX);
}

#[tokio::test]
async fn a_million_asks_from_inside_a_callback_do_not_grow_the_stack() {
    struct OneByOne(u64);
    impl Consumer for OneByOne {
        type Event = u64;
        async fn handle_subscribe(&mut self, to: &Subscription) -> Result<(), Failure> {
            to.ask(1);
            Ok(())
        }
        async fn handle_events(&mut self, events: Events<'_, u64>) -> Result<(), Failure> {
            events.subscription().ask(1);
            assert_eq!(events.len(), 1);
            self.0 += 1;
            Ok(())
        }
    }
    let source = producer(numbers(0..1_000_000)).start().await.unwrap();
    let sink = consumer(OneByOne(0)).subscribe_to(&source, Demand::manual()).start().await;
    assert_eq!(sink.unwrap().join().await.unwrap().0, 1_000_000);
}

#[tokio::test(start_paused = true)]
async fn a_middle_stage_that_discards_10_000_events_does_not_stall() {
    let source = producer(numbers(0..u64::MAX)).start().await.unwrap();
    let filter = producer_consumer(transform_fn(|n| Ok(Some(n).filter(|&n| n >= 10_000))));
    let filter = filter.subscribe_to(&source, Demand::up_to(10)).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&filter);
    probe.ask(1);
    probe.expect([10_000]).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_consumer_holds_back_the_whole_chain() {
    let source = producer(numbers(0..u64::MAX)).start().await.unwrap();
    let middle = producer_consumer(transform_fn(|n| Ok([n])));
    let middle = middle.subscribe_to(&source, Demand::up_to(10)).start().await.unwrap();
    let stuck = consumer(consumer_fn(|_| std::future::pending()));
    let _sink = stuck.subscribe_to(&middle, Demand::up_to(4)).start().await.unwrap();
    sleep(60 * SECOND).await;
    assert_eq!((source.stats().emitted, middle.stats().emitted), (10, 4));
}

#[tokio::test(start_paused = true)]
async fn events_wait_for_the_next_subscriber_after_the_only_one_cancels() {
    let source = ProducerProbe::start().await;
    let mut first = ConsumerProbe::new(&source);
    first.ask(10);
    first.cancel();
    source.emit(1..=5);
    assert!(matches!(first.expect_ending().await, Ending::Cancelled));
    let mut second = ConsumerProbe::new(&source);
    second.ask(10);
    second.expect(1..=5).await;
}

#[tokio::test(start_paused = true)]
async fn a_consumer_can_tell_its_subscriptions_apart() {
    struct Sources(Vec<(String, u64)>);
    impl Consumer for Sources {
        type Event = u64;
        async fn handle_events(&mut self, events: Events<'_, u64>) -> Result<(), Failure> {
            let from = events.subscription().producer();
            self.0.extend(events.map(|n| (from.to_owned(), n)));
            Ok(())
        }
    }
    let a = producer(numbers(0..1)).name("a").start().await.unwrap();
    let b = producer(numbers(7..8)).name("b").start().await.unwrap();
    let sink = consumer(Sources(Vec::new())).subscribe_to(&a, Demand::default());
    let sink = sink.subscribe_to(&b, Demand::up_to(2)).start().await.unwrap();
    let mut seen = sink.join().await.unwrap().0;
    seen.sort();
    assert_eq!(seen, [("a".to_owned(), 0), ("b".to_owned(), 7)]);
}

#[tokio::test(start_paused = true)]
async fn resubscribing_keeps_the_consumer_and_the_order() {
    let source = ProducerProbe::start().await;
    let sink = consumer(Collect::default()).start().await.unwrap();
    let old = sink.subscribe_to(&source, Demand::between(8, 10)).unwrap();
    source.emit(0..20);
    sink.resubscribe(&old, &source, Demand::up_to(100)).unwrap();
    source.expect_demand(90).await;
    source.finish();
    assert_eq!(sink.join().await.unwrap().0.concat(), Vec::from_iter(0..20));
}

#[tokio::test(start_paused = true)]
async fn bad_demand_is_an_error_that_names_the_setting() {
    let source = ProducerProbe::start().await;
    for (demand, name) in [
        (Demand::between(5, 5), "`min_demand`"),
        (Demand::up_to(0), "`max_demand`"),
        (Demand::up_to(usize::MAX), "`max_demand`"),
    ] {
        let error = consumer(Collect::default()).subscribe_to(&source, demand).start().await;
        assert!(error.unwrap_err().to_string().contains(name));
    }
    assert_eq!(source.demand(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_to_many_across_threads_delivers_each_event_once() {
    let mut sources = Vec::new();
    for start in [0, 20_000, 40_000] {
        sources.push(producer(numbers(start..start + 20_000)).paused().start().await.unwrap());
    }
    let mut sinks = Vec::new();
    for max in [1, 7, 100] {
        let sink = sources.iter().fold(consumer(Collect::default()), |sink, source| {
            sink.subscribe_to(source, Demand::up_to(max))
        });
        sinks.push(sink.start().await.unwrap());
    }
    sources.iter().for_each(|source| source.resume());
    let mut all = Vec::new();
    for sink in sinks {
        all.extend(sink.join().await.unwrap().0.concat());
    }
    all.sort();
    assert_eq!(all, Vec::from_iter(0..60_000));
}

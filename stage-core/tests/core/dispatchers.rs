use crate::fixtures::*;
use stage_core::{
    Buffer, Demand, Ending, FailureKind, Keep,
    dispatch::{Broadcast, Partition},
    producer,
    testing::{ConsumerProbe, ProducerProbe},
};

#[tokio::test(start_paused = true)]
async fn subscribers_with_demand_take_turns() {
    let source = ProducerProbe::start().await;
    let (mut eager, mut modest) = (ConsumerProbe::new(&source), ConsumerProbe::new(&source));
    eager.ask(1000);
    modest.ask(2);
    source.emit(0..6);
    eager.expect([0, 2, 4, 5]).await;
    modest.expect([1, 3]).await;
}

#[tokio::test(start_paused = true)]
async fn what_a_departed_subscriber_never_took_goes_to_another() {
    let source = ProducerProbe::start().await;
    let mut first = ConsumerProbe::new(&source);
    first.ask(3);
    source.emit(0..5);
    first.expect([0]).await;
    drop(first);
    let mut second = ConsumerProbe::new(&source);
    second.ask(9);
    second.expect(1..5).await;
}

#[tokio::test(start_paused = true)]
async fn broadcast_demand_is_the_lowest_not_the_sum() {
    let source = producer(numbers(0..1000)).dispatcher(Broadcast::new()).start().await.unwrap();
    let mut probes = [ConsumerProbe::new(&source), ConsumerProbe::new(&source)];
    probes[0].ask(1000);
    probes[0].expect_silence().await;
    probes[1].ask(1000);
    for probe in &mut probes {
        probe.expect(0..1000).await;
    }
    assert_eq!(source.join().await.unwrap().demands, [1000]);
}

#[tokio::test(start_paused = true)]
async fn a_late_broadcast_subscriber_neither_stalls_nor_reorders_the_others() {
    let source = producer(Buffer::new()).dispatcher(Broadcast::new()).start().await.unwrap();
    let mut early = ConsumerProbe::new(&source);
    early.ask(10);
    source.try_push(0).unwrap();
    let mut late = ConsumerProbe::new(&source);
    source.try_push(1).unwrap();
    early.expect([0, 1]).await;
    late.ask(10);
    source.try_push(2).unwrap();
    early.expect([2]).await;
    late.expect([2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_selector_that_discards_10_000_events_does_not_stall() {
    let source = producer(numbers(0..u64::MAX)).dispatcher(Broadcast::new()).start().await.unwrap();
    let options = Demand::up_to(10).selector(|&n: &u64| n >= 10_000);
    ConsumerProbe::with_options(&source, options).unwrap().expect([10_000]).await;
}

#[tokio::test(start_paused = true)]
async fn a_stuck_partition_delays_the_others_only_once_the_buffer_is_full() {
    let source = producer(numbers(0..u64::MAX)).buffer_size(20);
    let source = source.dispatcher(Partition::by_index(2, |n| *n as usize % 2));
    let source = source.start().await.unwrap();
    let mut even = ConsumerProbe::with_options(&source, Demand::up_to(4).partition(0)).unwrap();
    even.expect((0..40).step_by(2)).await;
    even.expect_silence().await;
    assert_eq!(source.buffered(), 20);
    let mut odd = ConsumerProbe::with_options(&source, Demand::up_to(4).partition(1)).unwrap();
    odd.expect((1..42).step_by(2)).await;
    even.expect([40]).await;
}

#[tokio::test(start_paused = true)]
async fn a_shedding_partitioner_sheds_from_the_stuck_partition() {
    let source = producer(numbers(0..100)).buffer_size(2).buffer_keep(Keep::Last);
    let source = source.dispatcher(Partition::by_index(2, |n| *n as usize % 2));
    let source = source.start().await.unwrap();
    let mut even = ConsumerProbe::with_options(&source, Demand::up_to(4).partition(0)).unwrap();
    even.expect((0..100).step_by(2)).await;
    let mut odd = ConsumerProbe::with_options(&source, Demand::up_to(4).partition(1)).unwrap();
    odd.expect([97, 99]).await;
}

#[tokio::test(start_paused = true)]
async fn equal_keys_share_a_partition() {
    let source = producer(numbers(0..300)).dispatcher(Partition::by_key(3, |n| n % 30));
    let source = source.start().await.unwrap();
    let subscribe = |i| ConsumerProbe::with_options(&source, Demand::default().partition(i));
    let mut keys = Vec::new();
    for mut probe in [0, 1, 2].map(|index| subscribe(index).unwrap()) {
        let events = probe.receive(300, SECOND).await.unwrap_or_default();
        keys.extend(std::collections::BTreeSet::from_iter(events.iter().map(|n| n % 30)));
    }
    keys.sort();
    assert_eq!(keys, Vec::from_iter(0..30));
}

#[tokio::test(start_paused = true)]
async fn options_that_do_not_fit_the_dispatcher_name_the_setting() {
    let parted = |count| producer(numbers(0..9)).dispatcher(Partition::by_key(count, |n| *n));
    assert!(parted(0).start().await.unwrap_err().to_string().contains("`partitions`"));
    let source = parted(2).paused().start().await.unwrap();
    let _taken = source.stream(Demand::default().partition(0)).unwrap();
    for options in [2, 0].map(|index| Demand::default().partition(index)) {
        assert_eq!(source.stream(options).unwrap_err().setting(), "partition");
    }
    assert_eq!(source.stream(Demand::default()).unwrap_err().setting(), "partition");
    let fair = ProducerProbe::<u8>::start().await;
    assert_eq!(fair.stream(Demand::default().partition(0)).unwrap_err().setting(), "partition");
    assert_eq!(
        fair.stream(Demand::default().selector(|_| true)).unwrap_err().setting(),
        "selector"
    );
}

#[tokio::test(start_paused = true)]
async fn a_failing_dispatcher_ends_the_stage_not_the_pusher() {
    let index = |&n: &usize| if n == 0 { panic!("bad key") } else { n };
    for (event, kind) in [(0, FailureKind::Panic), (5, FailureKind::Error)] {
        let source = producer(Buffer::new()).dispatcher(Partition::by_index(2, index));
        let source = source.start().await.unwrap();
        let mut probe =
            ConsumerProbe::with_options(&source, Demand::manual().partition(1)).unwrap();
        source.try_push(event).unwrap();
        assert!(matches!(probe.expect_ending().await, Ending::Failed(_)));
        assert_eq!(source.stats().discarded, 1);
        assert_eq!(source.join().await.unwrap_err().failure().kind(), kind);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_that_nobody_can_claim_does_not_hold_up_the_end() {
    let discarded = Log::new();
    let log = discarded.clone();
    let source = producer(numbers(0..6)).dispatcher(Partition::by_index(2, |n| *n as usize % 2));
    let source = source.on_discard(move |n| log.push(n)).start().await.unwrap();
    let mut even = ConsumerProbe::with_options(&source, Demand::default().partition(0)).unwrap();
    let odd = ConsumerProbe::with_options(&source, Demand::manual().partition(1)).unwrap();
    even.expect([0, 2, 4]).await;
    odd.cancel();
    even.expect_silence().await;
    drop(source);
    assert!(matches!(even.expect_ending().await, Ending::Finished));
    assert_eq!(discarded.take(), [1, 3, 5]);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_partition_can_discard_until_its_next_subscriber() {
    let partition = Partition::by_index(2, |n: &usize| n % 2).discard_cancelled();
    let source = producer(Buffer::new()).dispatcher(partition).buffer_size(3);
    let source = source.start().await.unwrap();
    let subscribe =
        |i| ConsumerProbe::with_options(&source, Demand::manual().partition(i)).unwrap();
    let push = |events: &[usize]| events.iter().for_each(|&n| source.try_push(n).unwrap());

    // A partition that has had no subscriber yet keeps its events.
    push(&[0, 1, 3]);
    let (mut even, mut odd) = (subscribe(0), subscribe(1));
    odd.ask(2);
    odd.expect([1]).await;
    push(&[5]);
    let log = logged(async { drop(odd) }).await;
    assert!(log.contains("the dispatcher"), "{log}");
    assert_eq!((source.stats().discarded, source.buffered()), (2, 1));

    push(&[7, 9, 11, 13, 2]);
    even.ask(2);
    even.expect([0, 2]).await;
    let mut odd = subscribe(1);
    push(&[15]);
    odd.ask(9);
    odd.expect([15]).await;
    assert_eq!(source.stats().discarded, 6);
}

#[tokio::test(start_paused = true)]
async fn discarding_a_cancelled_partition_lets_the_others_go_on() {
    let partition = Partition::by_index(2, |n| *n as usize % 2).discard_cancelled();
    let source = producer(numbers(0..100)).buffer_size(4).dispatcher(partition);
    let source = source.start().await.unwrap();
    let mut even = ConsumerProbe::with_options(&source, Demand::up_to(4).partition(0)).unwrap();
    let odd = ConsumerProbe::with_options(&source, Demand::manual().partition(1)).unwrap();
    even.expect([0, 2, 4, 6]).await;
    even.expect_silence().await;
    odd.cancel();
    even.expect((8..100).step_by(2)).await;
    assert!(matches!(even.expect_ending().await, Ending::Finished));
    assert_eq!(source.stats().discarded, 50);
}

#[tokio::test(start_paused = true)]
async fn subscribers_keep_their_turns_when_others_leave() {
    let source = ProducerProbe::start().await;
    let mut probes = Vec::from_iter((0..6).map(|_| ConsumerProbe::new(&source)));
    probes.iter_mut().for_each(|probe| probe.ask(10));
    for index in [5, 2, 0] {
        probes.remove(index);
    }
    probes.push(ConsumerProbe::new(&source));
    probes[3].ask(10);
    source.emit(0..8);
    for (probe, first) in probes.iter_mut().zip(0..) {
        probe.expect([first, first + 4]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn broadcast_demand_stays_the_lowest_while_subscribers_ask_come_and_go() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let source = producer(Buffer::new()).dispatcher(Broadcast::new()).start().await.unwrap();
        let (mut probes, mut demands) = (Vec::new(), Vec::<usize>::new());
        for _ in 0..100 {
            let ask = random.usize(1..5);
            match (random.u8(..5), random.choice(0..probes.len())) {
                (0, _) | (_, None) => {
                    probes.push(ConsumerProbe::new(&source));
                    demands.push(ask);
                    probes[demands.len() - 1].ask(ask);
                }
                (1, Some(index)) => {
                    probes.swap_remove(index);
                    demands.swap_remove(index);
                }
                (2, _) if !demands.contains(&0) => {
                    source.try_push(0).unwrap();
                    demands.iter_mut().for_each(|demand| *demand -= 1);
                }
                (_, Some(index)) => {
                    probes[index].ask(ask);
                    demands[index] += ask;
                }
            }
            assert_eq!(source.demand(), demands.iter().copied().min().unwrap_or(0), "seed {seed}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_a_partitions_subscriber_never_took_goes_before_its_backlog() {
    let source = producer(Buffer::new()).dispatcher(Partition::by_index(2, |n: &usize| n % 2));
    let source = source.start().await.unwrap();
    let subscribe =
        |i| ConsumerProbe::with_options(&source, Demand::manual().partition(i)).unwrap();
    let first = subscribe(0);
    first.ask(2);
    (0..8).for_each(|n| source.try_push(n).unwrap());
    drop(first);
    assert_eq!(source.buffered(), 8);
    for index in [0, 1] {
        let mut probe = subscribe(index);
        probe.ask(4);
        probe.expect((index..8).step_by(2)).await;
    }
}

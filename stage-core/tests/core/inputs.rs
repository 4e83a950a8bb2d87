//! A stage with many producers.

use crate::fixtures::*;
use stage_core::{
    Buffer, Demand, consumer, producer, producer_consumer, testing::ConsumerProbe, transform_fn,
};

#[tokio::test(start_paused = true)]
async fn busy_producers_take_turns_among_idle_ones() {
    let (mut collect, mut sources) = (consumer(Collect::default()), Vec::new());
    for index in 0..30 {
        let source = producer(Buffer::new()).start().await.unwrap();
        if index % 10 == 0 {
            (0..3).for_each(|_| source.try_push(index).unwrap());
        }
        collect = collect.subscribe_to(&source, Demand::up_to(1));
        sources.push(source);
    }
    let collect = collect.start().await.unwrap();
    quiesce().await;
    assert_eq!(soon(collect.shutdown()).await.unwrap().0.concat(), [0, 10, 20].repeat(3));
}

#[tokio::test(start_paused = true)]
async fn each_producers_events_arrive_in_order_while_demand_and_subscriptions_change() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let relay = producer_consumer(transform_fn(|event: (usize, u32)| Ok([event])));
        let relay = relay.start().await.unwrap();
        let mut probe = ConsumerProbe::new(&relay);
        let (mut sources, mut pushed) = (Vec::new(), Vec::new());
        for step in 0..80 {
            let demand = Demand::up_to(random.usize(1..5));
            match (random.u8(..10), random.choice(0..sources.len())) {
                (0, _) | (_, None) => {
                    let source = producer(Buffer::new()).start().await.unwrap();
                    sources.push((relay.subscribe_to(&source, demand).unwrap(), source));
                }
                (1, Some(index)) => {
                    let (subscription, source) = &mut sources[index];
                    *subscription = relay.resubscribe(subscription, source, demand).unwrap();
                }
                (2, _) => probe.ask(random.usize(1..4)),
                (3..6, _) => quiesce().await,
                (_, Some(index)) => {
                    sources[index].1.try_push((index, step)).unwrap();
                    pushed.push((index, step));
                }
            }
        }
        probe.ask(100);
        let mut got = Vec::new();
        while got.len() < pushed.len() {
            got.extend(probe.receive(1, SECOND).await.expect("an event comes"));
        }
        got.sort_by_key(|&(source, _)| source);
        pushed.sort();
        assert_eq!(got, pushed, "seed {seed}");
    }
}

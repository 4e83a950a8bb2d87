//! Subscribers that come and go, with events on the heap, so that a corrupt buffer shows.

use futures::{FutureExt, StreamExt};
use stage_core::{Buffer, Demand, EventStream};
use std::time::Duration;

#[tokio::test(start_paused = true)]
async fn every_event_arrives_once_and_intact_while_subscribers_come_and_go() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let stage = stage_core::producer(Buffer::new()).start().await.unwrap();
        let (mut pushed, mut read) = (Vec::new(), Vec::new());
        let mut streams = Vec::<EventStream<String>>::new();
        for _ in 0..60 {
            match (random.u8(..6), random.choice(0..streams.len())) {
                (0, _) | (_, None) => {
                    streams.push(stage.stream(Demand::up_to(random.usize(1..9))).unwrap());
                }
                (1, Some(index)) => drop(streams.swap_remove(index)),
                (2, _) => {
                    for _ in 0..random.u8(1..9) {
                        pushed.push(format!("event {:04}", pushed.len()));
                        stage.try_push(pushed[pushed.len() - 1].clone()).unwrap();
                    }
                }
                (3, _) => tokio::time::sleep(Duration::from_millis(1)).await,
                (_, Some(index)) => {
                    let at_hand = std::iter::from_fn(|| streams[index].next().now_or_never()?);
                    read.extend(at_hand.take(random.usize(1..9)).map(Result::unwrap));
                }
            }
        }
        drop(streams);
        let rest = stage.stream(Demand::up_to(2)).unwrap().take(pushed.len() - read.len());
        read.extend(rest.map(Result::unwrap).collect::<Vec<_>>().await);
        read.sort();
        assert_eq!(read, pushed, "seed {seed}");
    }
}

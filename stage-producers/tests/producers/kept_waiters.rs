//! Streams and sinks that are kept after a wait on them was cancelled.

use crate::fixtures::*;
use futures::{FutureExt, SinkExt, StreamExt, future::try_join_all, stream};
use stage_producers::{BlockingQueue, channel};

#[tokio::test(start_paused = true)]
async fn kept_streams_hold_no_item_that_a_pop_waits_for() {
    let queue = BlockingQueue::unbounded();
    let mut kept = [queue.pop_stream(), queue.pop_stream()];
    kept.iter_mut().for_each(|stream| assert_eq!(stream.next().now_or_never(), None));
    let pops = [queue.clone(), queue.clone()].map(|it| tokio::spawn(async move { it.pop().await }));
    quiesce().await;
    queue.push_many(1..=4).await.unwrap();
    for (pop, item) in pops.into_iter().zip(1..) {
        assert_eq!(soon(pop).await.unwrap(), Some(item));
    }
    assert_eq!(queue.try_pop(), Ok(3));
    assert_eq!(soon(kept[1].next()).await, Some(4));
}

#[tokio::test(start_paused = true)]
async fn a_kept_stream_holds_up_neither_another_stream_nor_the_end() {
    let queue = BlockingQueue::bounded(1).unwrap();
    let mut kept = queue.pop_stream();
    assert_eq!(kept.next().now_or_never(), None);
    let reader = tokio::spawn(queue.pop_stream().collect::<Vec<_>>());
    quiesce().await;
    soon(queue.push_many(0..5)).await.unwrap();
    queue.close();
    assert_eq!(soon(reader).await.unwrap(), [0, 1, 2, 3, 4]);
    assert_eq!(kept.next().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_pop_behind_a_kept_stream_passes_its_turn_on() {
    let queue = BlockingQueue::unbounded();
    let (mut kept, mut cancelled) = (queue.pop_stream(), queue.pop().boxed());
    assert_eq!((kept.next().now_or_never(), (&mut cancelled).now_or_never()), (None, None));
    let patient = queue.clone();
    let patient = tokio::spawn(async move { patient.pop().await });
    quiesce().await;
    queue.try_push(1).unwrap();
    drop(cancelled);
    assert_eq!(soon(patient).await.unwrap(), Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_is_being_read_keeps_its_turn() {
    let queue = BlockingQueue::unbounded();
    let (mut stream, popper) = (queue.pop_stream(), queue.clone());
    let older = tokio::spawn(async move { stream.next().await });
    let newer = tokio::spawn(async move { popper.pop().await });
    for item in [1, 2] {
        quiesce().await;
        queue.try_push(item).unwrap();
    }
    assert_eq!((older.await.unwrap(), newer.await.unwrap()), (Some(1), Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_kept_sink_holds_no_room_that_a_push_waits_for() {
    let queue = BlockingQueue::bounded(1).unwrap();
    queue.try_push(0).unwrap();
    let (mut kept, pusher) = (queue.sink(), queue.clone());
    assert_eq!(kept.send(2).now_or_never(), None);
    let push = tokio::spawn(async move { pusher.push(1).await });
    quiesce().await;
    assert_eq!(queue.try_pop(), Ok(0));
    soon(push).await.unwrap().unwrap();
    assert_eq!(queue.try_pop(), Ok(1));
    soon(kept.flush()).await.unwrap();
    assert_eq!(queue.try_pop(), Ok(2));
}

#[tokio::test(start_paused = true)]
async fn a_kept_sink_holds_none_of_a_channels_demand() {
    let (sender, producer) = channel(0);
    let mut kept = sender.clone().into_sink();
    assert_eq!(kept.send(0).now_or_never(), None);
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = stage_core::testing::ConsumerProbe::new(&stage);
    probe.ask(1);
    soon(sender.send(1)).await.unwrap();
    probe.expect([1]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn streams_sinks_pops_and_pushes_on_two_threads_pass_each_item_once() {
    let queue = BlockingQueue::bounded(2).unwrap();
    let mut kept = queue.pop_stream();
    assert_eq!(kept.next().now_or_never(), None);
    let poppers = [true, false, true, false].map(|streams| {
        let queue = queue.clone();
        let pops = stream::unfold(queue.clone(), async |it| Some((it.pop().await?, it)));
        let items = if streams { queue.pop_stream().boxed() } else { pops.boxed() };
        tokio::spawn(items.collect::<Vec<u32>>())
    });
    let pushers = (0..4).map(|n| {
        let (queue, items) = (queue.clone(), stream::iter(n * 2000..(n + 1) * 2000));
        tokio::spawn(async move {
            match n % 2 {
                0 => items.map(Ok).forward(queue.sink()).await.unwrap(),
                _ => queue.push_stream(items).await.unwrap(),
            }
        })
    });
    let passed = async {
        try_join_all(pushers).await.unwrap();
        queue.close();
        try_join_all(poppers).await.unwrap().concat()
    };
    let mut got = tokio::time::timeout(60 * SECOND, passed).await.expect("it hangs");
    got.sort();
    assert!(got.into_iter().eq(0..8000));
}

#[tokio::test(start_paused = true)]
async fn no_item_is_left_while_a_pop_waits_among_kept_streams_and_cancelled_pops() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let queue = BlockingQueue::unbounded();
        let (mut streams, mut pops) = (Vec::new(), Vec::new());
        for _ in 0..100 {
            match (random.u8(..8), random.choice(0..streams.len())) {
                (0, _) | (_, None) => streams.push(queue.pop_stream()),
                (1, Some(index)) => drop(streams.swap_remove(index)),
                (2, Some(index)) => drop(streams[index].next().now_or_never()),
                (3 | 4, _) => {
                    let queue = queue.clone();
                    pops.push(tokio::spawn(async move { queue.pop().await }));
                }
                (5, _) => queue.try_push(()).unwrap(),
                (6, _) if !pops.is_empty() => pops.remove(random.usize(..pops.len())).abort(),
                _ => {
                    quiesce().await;
                    pops.retain(|pop| !pop.is_finished());
                    assert!(pops.is_empty() || queue.is_empty(), "seed {seed}");
                }
            }
        }
        queue.close();
        soon(try_join_all(pops)).await.unwrap();
    }
}

use crate::fixtures::*;
use futures::{FutureExt, StreamExt, future::join_all, stream};
use stage_broadway::Pipeline;
use stage_core::{Action, testing::ConsumerProbe};
use stage_producers::{BlockingQueue, PushError, queue::PopError};
use std::collections::VecDeque;
use tokio::{task::yield_now, time::Instant};

#[test]
fn it_behaves_as_a_bounded_deque() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (capacity, lifo) = (rng.usize(1..6), rng.bool());
        let queue = BlockingQueue::bounded(capacity).unwrap();
        let queue = if lifo { queue.lifo() } else { queue };
        let (mut model, close_at) = (VecDeque::new(), rng.u32(0..150));
        for n in 0..100 {
            let closed = n >= close_at;
            if closed {
                queue.close();
            }
            if rng.bool() {
                let expected = match (closed, model.len() == capacity) {
                    (true, _) => Err(PushError::Closed(n)),
                    (_, true) => Err(PushError::Full(n)),
                    _ => Ok(()),
                };
                model.extend(expected.ok().map(|()| n));
                assert_eq!(queue.try_push(n), expected, "seed {seed}");
            } else {
                let next = if lifo { model.pop_back() } else { model.pop_front() };
                let none = if closed { PopError::Closed } else { PopError::Empty };
                assert_eq!(queue.try_pop(), next.ok_or(none), "seed {seed}");
            }
            assert_eq!(queue.len(), model.len(), "seed {seed}");
        }
    }
}

/// Gives up on `future` after a few turns of the scheduler.
async fn impatient<F: Future>(future: F, turns: usize) -> Option<F::Output> {
    let give_up = stream::iter(0..turns).for_each(|_| yield_now());
    tokio::select! { biased; () = give_up => None, output = future => Some(output) }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_hundred_pushers_and_poppers_with_cancellation_pass_each_item_once() {
    let queue = BlockingQueue::bounded(8).unwrap();
    let pushers = (0..100).map(|seed| {
        let (queue, mut rng) = (queue.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            for n in seed * 100..(seed + 1) * 100 {
                while impatient(queue.push(n), rng.usize(0..20)).await.is_none() {}
            }
        })
    });
    let pushers = join_all(pushers);
    let poppers = join_all((100..200).map(|seed| {
        let (queue, mut rng) = (queue.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            let mut got = Vec::new();
            loop {
                match impatient(queue.pop(), rng.usize(0..5)).await {
                    Some(None) => return got,
                    popped => got.extend(popped.flatten()),
                }
            }
        })
    }));
    pushers.await;
    queue.close();
    let mut got: Vec<u64> = poppers.await.into_iter().flat_map(Result::unwrap).collect();
    got.sort();
    assert!(got.into_iter().eq(0..10_000));
}

#[tokio::test(start_paused = true)]
async fn timeouts_give_the_item_back_and_take_none() {
    let queue = BlockingQueue::bounded(1).unwrap();
    assert_eq!(queue.pop_timeout(SECOND).await, Err(PopError::Timeout));
    queue.push(1).await.unwrap();
    assert_eq!(queue.push_timeout(2, SECOND).await, Err(PushError::Timeout(2)));
    assert_eq!((queue.pop().await, queue.len(), queue.capacity()), (Some(1), 0, Some(1)));
}

#[tokio::test]
async fn waiters_are_served_oldest_first() {
    let queue = BlockingQueue::bounded(1).unwrap();
    let mut pops: Vec<_> = (0..3).map(|_| queue.pop().boxed()).collect();
    pops.iter_mut().for_each(|pop| assert_eq!(pop.now_or_never(), None));
    queue.try_push(0).unwrap();
    assert_eq!(queue.try_pop(), Err(PopError::Empty));
    assert_eq!((&mut pops[2]).now_or_never(), None);
    drop(pops.remove(0));
    assert_eq!((&mut pops[0]).now_or_never(), Some(Some(0)));
    drop(pops);

    queue.try_push(0).unwrap();
    let mut pushes: Vec<_> = (1..=3).map(|n| queue.push(n).boxed()).collect();
    pushes.iter_mut().for_each(|push| assert_eq!(push.now_or_never(), None));
    assert_eq!((queue.try_pop(), queue.try_push(9)), (Ok(0), Err(PushError::Full(9))));
    pushes.reverse();
    let (_, got) = tokio::join!(join_all(pushes), queue.pop_stream().take(3).collect::<Vec<_>>());
    assert_eq!(got, [1, 2, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_close_wakes_everyone_and_lets_the_rest_drain() {
    let (full, empty) = (BlockingQueue::bounded(1).unwrap(), BlockingQueue::<u8>::unbounded());
    let close = quiesce().map(|()| (full.close(), empty.close()));
    let (pushed, popped, _) = tokio::join!(full.push_many([1, 2, 3]), empty.pop(), close);
    assert_eq!((pushed, popped), (Err(PushError::Closed(vec![2, 3])), None));
    assert_eq!((full.pop().await, full.pop().await), (Some(1), None));
}

#[tokio::test]
async fn streams_sinks_and_threads_go_through_it() {
    let queue = BlockingQueue::bounded(2).unwrap();
    let (popper, pusher) = (queue.clone(), queue.clone());
    let popped =
        std::thread::spawn(move || Vec::from_iter(std::iter::from_fn(|| popper.blocking_pop())));
    queue.push_stream(stream::iter(0..300)).await.unwrap();
    stream::iter(300..600).map(Ok).forward(queue.sink()).await.unwrap();
    std::thread::spawn(move || pusher.blocking_push(600)).join().unwrap().unwrap();
    queue.close();
    assert!(popped.join().unwrap().into_iter().eq(0..=600));
}

#[tokio::test]
async fn many_at_once_and_the_producer_take_in_order() {
    let (queue, mut got) = (BlockingQueue::unbounded(), Vec::new());
    queue.push_many(0..5).await.unwrap();
    queue.close();
    assert_eq!(queue.pop_many(&mut got, 2).await, 2);
    assert_eq!((got, all(queue.producer()).await), (vec![0, 1], vec![2, 3, 4]));
    assert_eq!(BlockingQueue::<u8>::bounded(0).unwrap_err().setting(), "capacity");
}

#[tokio::test(start_paused = true)]
async fn a_requeued_message_returns_even_to_a_closed_queue() {
    let (queue, began) = (BlockingQueue::unbounded(), Instant::now());
    queue.push_many(0..3).await.unwrap();
    queue.close();
    let pipeline = Pipeline::builder("again")
        .producer(queue.acking_producer().on_failure(Action::RequeueAfter(SECOND)))
        .process(async |it| if it.is_redelivered() { Ok(()) } else { Err("not yet".into()) });
    let report = pipeline.start().await.unwrap().join().await.unwrap();
    assert_eq!((report.failed, report.succeeded, began.elapsed().as_secs()), (3, 3, 1));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_message_returns_to_its_old_place() {
    let queue = BlockingQueue::unbounded();
    queue.push_many(0..3).await.unwrap();
    let stage = stage_core::producer(queue.acking_producer()).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(2);
    probe.take(2).await[1].ack().await.unwrap();
    quiesce().await;
    assert_eq!([(); 3].map(|()| queue.try_pop().ok()), [Some(0), Some(2), None]);
}

#[test]
fn a_queue_may_outlive_what_its_items_borrow() {
    let queue = BlockingQueue::unbounded();
    let text = String::from("declared later");
    queue.try_push(text.as_str()).unwrap();
    assert_eq!(queue.len(), 1);
}

//! Queues with many waiters.

use crate::lots;
use futures::{FutureExt, StreamExt};
use stage_benches::subjects::count_of;
use stage_producers::BlockingQueue;
use tokio::task::{JoinSet, coop::unconstrained};

async fn sum_until_closed(queue: BlockingQueue<u64>) -> u64 {
    let mut sum = 0;
    while let Some(item) = queue.pop().await {
        sum += item;
    }
    sum
}

/// `count` tasks wait for the items of one.
pub async fn poppers(events: u64, count: u64) -> u64 {
    let queue = BlockingQueue::bounded(16).unwrap();
    let sums = JoinSet::from_iter((0..count).map(|_| sum_until_closed(queue.clone())));
    for n in 0..events {
        queue.push(n * 2).await.unwrap();
    }
    queue.close();
    count_of(sums.join_all().await.into_iter().sum())
}

/// `count` tasks wait for the room that one makes.
pub async fn pushers(events: u64, count: u64) -> u64 {
    let queue = BlockingQueue::bounded(16).unwrap();
    let sum = tokio::spawn(sum_until_closed(queue.clone()));
    let mut pushers = JoinSet::new();
    for first in 0..count {
        let queue = queue.clone();
        pushers.spawn(async move {
            for n in (first..events).step_by(count as usize) {
                queue.push(n * 2).await.unwrap();
            }
        });
    }
    pushers.join_all().await;
    queue.close();
    count_of(sum.await.unwrap())
}

/// `count` pops wait. The newer half are cancelled, and the older half each get an event.
pub async fn cancelled_waiters(events: u64, count: u64) -> u64 {
    let (queue, mut sum, mut next) = (BlockingQueue::unbounded(), 0, 0);
    for lot in lots(events, count / 2) {
        let wait = |_| {
            let mut pop = Box::pin(unconstrained(queue.pop()));
            assert_eq!(pop.as_mut().now_or_never(), None);
            pop
        };
        let patient = Vec::from_iter((0..lot).map(wait));
        drop(Vec::from_iter((0..lot).map(wait)));
        for pop in patient {
            queue.try_push(next * 2).unwrap();
            next += 1;
            sum += pop.await.unwrap();
        }
    }
    count_of(sum)
}

/// `count` streams wait, and then as many items come together.
pub async fn waiting_streams(events: u64, count: u64) -> u64 {
    let (queue, mut sum, mut next) = (BlockingQueue::unbounded(), 0, 0);
    let mut streams = Vec::from_iter((0..count).map(|_| queue.pop_stream()));
    for lot in lots(events, count) {
        let streams = &mut streams[..lot as usize];
        for stream in streams.iter_mut() {
            assert_eq!(unconstrained(stream.next()).now_or_never(), None);
        }
        queue.push_many((next..next + lot).map(|n| n * 2)).await.unwrap();
        next += lot;
        for stream in streams {
            sum += stream.next().await.unwrap();
        }
    }
    count_of(sum)
}

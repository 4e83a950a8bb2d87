//! What users would write by hand. None of it logs, times, retries or acknowledges.

use crate::work::{Arithmetic, Body, Json, Numbered, PARTS, Trivial, Work, parts, store};
use crossfire::{MAsyncRx, mpmc};
use std::{pin::pin, time::Duration};
use tokio::{sync::mpsc, task::spawn_blocking};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};

const BATCH: u64 = 100;

type Channel<T> = MAsyncRx<mpmc::Array<T>>;

fn source<T: Send + Unpin + 'static>(
    capacity: usize,
    items: impl Iterator<Item = T> + Send + 'static,
) -> Channel<T> {
    let (sender, receiver) = mpmc::bounded_async(capacity);
    tokio::spawn(async move {
        for item in items {
            assert!(sender.send(item).await.is_ok());
        }
    });
    receiver
}

/// Four tasks that take from one channel and send to another.
macro_rules! workers {
    ($inputs:expr, $work:expr, $channel:expr) => {{
        let (inputs, work, (sender, receiver)) = ($inputs, $work, $channel);
        for _ in 0..4 {
            let (inputs, sender) = (inputs.clone(), sender.clone());
            tokio::spawn(async move {
                while let Ok(input) = inputs.recv().await {
                    assert!(sender.send(work(input)).await.is_ok());
                }
            });
        }
        receiver
    }};
}

async fn store_in_batches(outputs: mpsc::Receiver<impl Numbered>) -> u64 {
    let batches = ReceiverStream::new(outputs).chunks_timeout(100, Duration::from_millis(10));
    let (mut batches, mut stored) = (pin!(batches), 0);
    while let Some(batch) = batches.next().await {
        stored += store(&batch);
    }
    stored
}

pub async fn pool(events: u64, work: impl Work<Body>) -> u64 {
    let bodies = source(40, (0..events).map(Body::new));
    store_in_batches(workers!(bodies, move |body| work.apply(&body), mpsc::channel(400))).await
}

pub async fn three_pools(events: u64, arithmetic: Arithmetic) -> u64 {
    let bodies = source(40, (0..events).map(Body::new));
    let orders = workers!(bodies, |body| Json.apply(&body), mpmc::bounded_async(40));
    let numbers = workers!(orders, move |order| arithmetic.apply(&order), mpmc::bounded_async(40));
    store_in_batches(workers!(numbers, |n: u64| Trivial.apply(&n), mpsc::channel(400))).await
}

pub async fn split(events: u64) -> u64 {
    let (bodies, (sender, records)) =
        (source(40, (0..events).map(Body::new)), mpmc::bounded_async(40));
    for _ in 0..4 {
        let (bodies, sender) = (bodies.clone(), sender.clone());
        tokio::spawn(async move {
            while let Ok(body) = bodies.recv().await {
                for part in parts(&body) {
                    assert!(sender.send(part).await.is_ok());
                }
            }
        });
    }
    drop(sender);
    store_in_batches(workers!(records, |n: u64| Trivial.apply(&n), mpsc::channel(400))).await
        / PARTS
}

pub async fn ordered(events: u64, arithmetic: Arithmetic) -> u64 {
    let tasks =
        (0..events).map(Body::new).map(|body| tokio::spawn(async move { arithmetic.apply(&body) }));
    let outputs = futures::StreamExt::buffered(futures::stream::iter(tasks), 40);
    outputs.fold(0, |count, output| count + store(&[output.unwrap()])).await
}

fn chunk(first: u64, end: u64) -> impl Iterator<Item = Body> {
    (first..end.min(first + BATCH)).map(Body::new)
}

pub async fn chunked(events: u64, work: impl Work<Body>) -> u64 {
    let firsts = (0..events).step_by(BATCH as usize);
    let chunks = source(4, firsts.map(move |first| Vec::from_iter(chunk(first, events))));
    let apply =
        move |bodies: Vec<Body>| Vec::from_iter(bodies.into_iter().map(|it| work.apply(&it)));
    let (mut batches, mut stored) = (workers!(chunks, apply, mpsc::channel(4)), 0);
    while let Some(batch) = batches.recv().await {
        stored += store(&batch);
    }
    stored
}

pub async fn limit(events: u64, work: impl Work<Body>) -> u64 {
    let half = |from: u64, to: u64| {
        spawn_blocking(move || {
            let (mut batch, mut stored) = (Vec::new(), 0);
            for first in (from..to).step_by(BATCH as usize) {
                batch.extend(chunk(first, to).map(|body| work.apply(&body)));
                stored += store(&batch);
                batch.clear();
            }
            stored
        })
    };
    let (first, second) = (half(0, events / 2), half(events / 2, events));
    first.await.unwrap() + second.await.unwrap()
}

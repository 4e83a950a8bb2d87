//! Stage as its users get it: the public API, closures, counters and panic isolation on.

use stage_broadway::{Batch, Batcher, Pipeline, PipelineBuilder};
use stage_core::{
    AckError, Acker, Acknowledger, Consumer, Demand, Emitter, Events, Failure, Message, Producer,
    ProducerConsumer, async_trait,
};
use std::{
    hint::black_box,
    marker::PhantomData,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

/// Looks random, and is the same for every contender.
pub fn scramble(n: u64) -> u64 {
    let mixed = (n ^ (n >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
}

/// Arithmetic in which each step needs the one before.
#[inline(never)]
pub fn compute(n: u64, steps: u64) -> u64 {
    (0..steps).fold(n, |n, step| scramble(n + step))
}

/// How many steps of [`compute`] take this long.
pub fn steps_lasting(time: Duration) -> u64 {
    let million = |_| {
        let began = Instant::now();
        black_box(compute(black_box(1), 1_000_000));
        began.elapsed().as_nanos() as u64
    };
    time.as_nanos() as u64 * 1_000_000 / (0..5).map(million).min().unwrap_or(1)
}

/// One of 1,000 keys.
pub fn key(n: u64) -> u64 {
    scramble(n) % 1000
}

/// How many of the numbers from 0 up were doubled and added to make `sum`, or 0 if none fits.
pub fn count_of(sum: u64) -> u64 {
    let count = sum.isqrt() + 1;
    if count * (count - 1) == sum { count } else { 0 }
}

struct Double;

impl ProducerConsumer for Double {
    type In = u64;
    type Out = u64;

    async fn handle_events(
        &mut self,
        events: Events<'_, u64>,
        out: &mut Emitter<u64>,
    ) -> Result<(), Failure> {
        out.extend(events.map(|n| n * 2));
        Ok(())
    }
}

/// A consumer that adds up its events.
#[derive(Debug)]
pub struct Sum(pub u64);

impl Consumer for Sum {
    type Event = u64;

    async fn handle_events(&mut self, events: Events<'_, u64>) -> Result<(), Failure> {
        self.0 += black_box(events.sum::<u64>());
        Ok(())
    }
}

/// Producer, doubler and sum, with demand from half of `window` to all of it.
pub async fn chain(events: u64, window: usize) -> u64 {
    let demand = Demand::between(window / 2, window);
    let numbers = stage_core::producer(stage_producers::iter(0..events)).start().await.unwrap();
    let doubled =
        stage_core::producer_consumer(Double).subscribe_to(&numbers, demand).start().await.unwrap();
    let sum = stage_core::consumer(Sum(0)).subscribe_to(&doubled, demand).start().await.unwrap();
    count_of(sum.join().await.unwrap().0)
}

/// An acknowledger that counts the acks of tokens of type `K`.
#[derive(Debug)]
pub struct Counting<K>(Arc<AtomicU64>, PhantomData<fn(K)>);

#[async_trait]
impl<K: Send + 'static> Acknowledger for Counting<K> {
    type Token = K;

    async fn ack(&self, tokens: Vec<K>) -> Result<(), AckError> {
        self.0.fetch_add(black_box(tokens).len() as u64, Ordering::Relaxed);
        Ok(())
    }

    async fn reject(&self, _: Vec<K>) -> Result<(), AckError> {
        Err(AckError::new("nothing should fail"))
    }

    async fn requeue(&self, _: Vec<K>, _: Duration) -> Result<(), AckError> {
        Err(AckError::new("nothing should come again"))
    }
}

/// Runs the numbers below `events`, each with a token, through a pipeline. Gives how many were
/// acked.
pub async fn acked<U: Send + 'static>(
    events: u64,
    declare: impl FnOnce(PipelineBuilder<u64>) -> PipelineBuilder<u64, U>,
) -> u64 {
    acked_with(events, |acker, n| acker.message(n, n), declare).await
}

/// Like [`acked`], with the `message` of each number.
pub async fn acked_with<K: Send + 'static, T: Send + 'static, U: Send + 'static>(
    events: u64,
    message: impl Fn(&Acker<Counting<K>>, u64) -> Message<T> + Send + 'static,
    declare: impl FnOnce(PipelineBuilder<T>) -> PipelineBuilder<T, U>,
) -> u64 {
    let (pipeline, acks) = counted(events, message);
    declare(pipeline).start().await.unwrap().join().await.unwrap();
    acks()
}

/// A pipeline whose source has the `message` of each number below `events`, and its count of acks.
pub fn counted<K: Send + 'static, T: Send + 'static>(
    events: u64,
    message: impl Fn(&Acker<Counting<K>>, u64) -> Message<T> + Send + 'static,
) -> (PipelineBuilder<T>, impl Fn() -> u64) {
    let count = Arc::new(AtomicU64::new(0));
    let acker = Acker::new(Counting(count.clone(), PhantomData));
    let source = stage_producers::iter(0..events).map(move |n| message(&acker, n));
    (Pipeline::builder("bench").producer(source), move || count.load(Ordering::Relaxed))
}

/// Doubles on 4 processors, with 40 messages between them.
pub fn doubling(pipeline: PipelineBuilder<u64>) -> PipelineBuilder<u64, u64> {
    pipeline.process(async |message| Ok(black_box(message.data * 2))).concurrency(4)
}

/// Batches of 100, or 10 ms.
pub fn batcher() -> Batcher<u64> {
    let sum = async |batch: &mut Batch<u64>| {
        black_box(batch.iter().sum::<u64>());
        Ok(())
    };
    Batcher::new("sum", sum).size(100).timeout(Duration::from_millis(10))
}

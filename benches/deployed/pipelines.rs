//! Stage's side: every message has a body, a token of two fields and a lease, and is acknowledged.

use crate::work::{Arithmetic, Body, Json, Numbered, Trivial, Work, parts, store};
use futures::StreamExt;
use stage_benches::subjects::{Counting, acked_with, counted, key};
use stage_broadway::{Acker, Batch, Batcher, Lease, Message, PipelineBuilder, Retry};
use std::time::Duration;

/// Settings for the step that was declared last.
fn guarded<U: Send + 'static>(pipeline: PipelineBuilder<Body, U>) -> PipelineBuilder<Body, U> {
    pipeline.concurrency(4).timeout(Duration::from_secs(30)).retry(Retry::attempts(3))
}

fn first_step<W: Work<Body>>(
    pipeline: PipelineBuilder<Body>,
    work: W,
) -> PipelineBuilder<Body, W::Out> {
    guarded(pipeline.process(async move |message| Ok(work.apply(&message.data))))
}

async fn run<U: Numbered>(
    events: u64,
    steps: impl FnOnce(PipelineBuilder<Body>) -> PipelineBuilder<Body, U>,
) -> u64 {
    let batcher = Batcher::new("store", async |batch: &mut Batch<U>| {
        store(batch);
        Ok(())
    });
    let batcher = batcher.size(100).timeout(Duration::from_millis(10));
    acked_with(events, messages(), |pipeline| steps(pipeline).batcher(batcher)).await
}

type Source = Acker<Counting<(u32, u64)>>;

fn messages() -> impl Fn(&Source, u64) -> Message<Body> {
    let lease = Lease::new();
    move |acker, n| acker.message(Body::new(n), (1, n)).with_lease(lease.clone())
}

pub async fn one_step(events: u64, work: impl Work<Body>, max_demand: usize) -> u64 {
    run(events, |pipeline| first_step(pipeline, work).max_demand(max_demand)).await
}

pub async fn keyed(events: u64, work: impl Work<Body>) -> u64 {
    run(events, |it| first_step(it, work).ordered_by(|message| key(message.data.number()))).await
}

pub async fn steps(events: u64, arithmetic: Arithmetic) -> u64 {
    run(events, |pipeline| {
        let orders = first_step(pipeline, Json);
        let numbers = guarded(orders.then("2us", async move |it| Ok(arithmetic.apply(&it.data))));
        guarded(numbers.then("trivial", async |it| Ok(Trivial.apply(&it.data))))
    })
    .await
}

pub async fn split(events: u64) -> u64 {
    run(events, |pipeline| {
        let records = guarded(pipeline.process(async |it| Ok(parts(&it.data)))).flatten();
        guarded(records.then("trivial", async |it| Ok(Trivial.apply(&it.data))))
    })
    .await
}

pub async fn ordered(events: u64, arithmetic: Arithmetic) -> u64 {
    let (pipeline, acks) = counted(events, messages());
    let (pipeline, outputs) =
        first_step(pipeline, arithmetic).keep_order().start_stream().await.unwrap();
    let read = outputs.acked().fold(0, async |count, output| count + store(&[output])).await;
    pipeline.join().await.unwrap();
    acks().min(read)
}

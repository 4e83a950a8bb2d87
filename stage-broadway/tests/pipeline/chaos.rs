//! Random settings, faults and control. `STAGE_CHAOS_SEEDS` sets how many seeds each flavour runs.

use fastrand::Rng;
use parking_lot::Mutex;
use stage_broadway::{
    AckError, Acker, Acknowledger, Action, Backoff, Batch, Batcher, Failure, Message, Pipeline,
    Producer, RateLimit, Retry, async_trait,
};
use std::{panic::resume_unwind, sync::Arc, time::Duration};
use tokio::{
    runtime::{Builder, Handle},
    task::yield_now,
    time::{sleep, timeout},
};

const MS: Duration = Duration::from_millis(1);
const KEYS: u64 = 5;

/// What has happened, and every broken promise.
#[derive(Default)]
struct Books {
    /// By token, how often it was settled, and whether it was ever handled in full.
    tokens: Vec<(u32, bool)>,
    unsettled: usize,
    budget: Option<usize>,
    /// By source and key, the latest token that a processor has started.
    latest: [[u64; KEYS as usize]; 3],
    faults: Vec<String>,
}

#[derive(Clone)]
struct World {
    books: Arc<Mutex<Books>>,
    random: Arc<Mutex<Rng>>,
    /// One call in this many misbehaves.
    odds: u32,
}

impl World {
    fn roll(&self, below: u32) -> u32 {
        self.random.lock().u32(..below)
    }

    async fn misbehave(&self, may_hang: bool) -> Result<(), Failure> {
        if self.roll(self.odds) > 0 {
            return Ok(());
        }
        match self.roll(12) {
            0 | 1 => return Err("transient".into()),
            2 => return Err(Failure::permanent("permanent")),
            3 => resume_unwind(Box::new("a panic that prints nothing")),
            4 if may_hang => std::future::pending().await,
            5 => sleep(MS).await,
            _ => yield_now().await,
        }
        Ok(())
    }

    fn issue(&self, acker: &Acker<Self>, source: usize) -> Message<(usize, u64)> {
        let mut books = self.books.lock();
        books.tokens.push((0, false));
        books.unsettled += 1;
        if books.budget.is_some_and(|budget| books.unsettled > budget) {
            books.faults.push("the budget was exceeded".into());
        }
        let token = books.tokens.len() as u64 - 1;
        acker.message((source, token), token)
    }

    async fn settle(&self, tokens: Vec<u64>, acked: bool) -> Result<(), AckError> {
        for token in tokens {
            let mut books = self.books.lock();
            books.unsettled -= 1;
            books.tokens[token as usize].0 += 1;
            if acked && !books.tokens[token as usize].1 {
                books.faults.push(format!("{token} was acked unhandled"));
            }
        }
        self.misbehave(false).await.map_err(AckError::new)
    }

    fn handled(&self, token: u64) {
        self.books.lock().tokens[token as usize].1 = true;
    }
}

#[async_trait]
impl Acknowledger for World {
    type Token = u64;

    fn calls_may_overlap(&self) -> bool {
        self.roll(3) == 0
    }

    async fn ack(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.settle(tokens, true).await
    }

    async fn reject(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.settle(tokens, false).await
    }

    async fn requeue(&self, tokens: Vec<u64>, _: Duration) -> Result<(), AckError> {
        self.settle(tokens, false).await
    }
}

fn batcher(world: &World, random: &mut Rng, name: &str, retry: Retry) -> Batcher<u64> {
    let world = world.clone();
    let mut batcher = Batcher::new(name, async move |batch: &mut Batch<u64>| {
        world.misbehave(true).await?;
        for index in 0..batch.len() {
            match world.roll(world.odds * 4) {
                0 => batch.fail(index, "one item"),
                _ => world.handled(batch[index]),
            }
        }
        Ok(())
    });
    batcher = batcher.size(random.usize(1..20)).concurrency(random.usize(1..4)).retry(retry);
    batcher = batcher.timeout(MS * random.u32(1..4));
    if random.bool() {
        batcher = batcher.key(|token| token % 3).weight(12, |token| token % 14);
    }
    if random.bool() { batcher.handler_timeout(MS * 2) } else { batcher }
}

async fn declare(world: &World, random: &mut Rng) -> Pipeline<(usize, u64)> {
    let (sources, batchers, ordered) = (random.usize(1..=3), random.usize(..3), random.bool());
    let retry = Retry::attempts(random.u32(1..4)).backoff(Backoff::exponential(MS, MS * 2));
    let mut builder =
        Pipeline::builder("chaos").concurrency(random.usize(1..9)).retry(retry.clone());
    builder = builder.max_demand(random.usize(1..12)).shutdown_timeout(MS * random.u32(..6));
    for source in 0..sources {
        let action = if random.bool() { Action::Reject } else { Action::Requeue };
        let (world, acker) = (world.clone(), Acker::new(world.clone()).on_failure(action));
        let count = random.usize(..if world.odds > 100 { 3000 } else { 80 });
        let producer = stage_producers::iter(0..count).map(move |_| world.issue(&acker, source));
        builder = builder.producer(producer);
    }
    if random.bool() {
        let budget = random.usize(sources..60);
        world.books.lock().budget = Some(budget);
        builder = builder.max_in_flight(budget);
    }
    if ordered {
        builder = builder.ordered_by(|message| message.data.1 % KEYS);
    }
    if random.bool() {
        builder = builder.timeout(MS * 2);
    }
    if random.u8(..4) == 0 {
        let world = world.clone();
        builder = builder.prepare(async move |_| world.misbehave(true).await);
    }
    if random.bool() {
        let world = world.clone();
        builder = builder.failure_handler(async move |_, _| world.misbehave(true).await);
    }
    let inside = world.clone();
    let mut builder = builder.process(async move |message| {
        let (source, token) = message.data;
        if ordered {
            let mut books = inside.books.lock();
            let latest =
                std::mem::replace(&mut books.latest[source][(token % KEYS) as usize], token);
            if latest > token {
                books.faults.push(format!("{token} ran after {latest}"));
            }
        }
        inside.misbehave(true).await?;
        if batchers == 0 || token % 17 == 0 {
            inside.handled(token);
            message.skip_batch();
        }
        if token % 34 == 0 {
            message.ack().await?;
        }
        Ok(token)
    });
    for index in 0..batchers {
        let batcher = batcher(world, random, &index.to_string(), retry.clone());
        builder = builder.batcher(batcher.when(move |token| token % 7 >= 3 - 2 * index as u64));
    }
    builder.start().await.unwrap()
}

async fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let odds = [2, 8, 30, 5000][random.usize(..4)];
    let world = World { books: Arc::default(), random: Arc::new(Mutex::new(random.fork())), odds };
    let pipeline = declare(&world, &mut random).await;
    for _ in 0..random.u8(..12) {
        match random.u8(..10) {
            0 => pipeline.pause(),
            1 | 2 => pipeline.resume(),
            3 => pipeline.set_concurrency(random.usize(1..17)).unwrap(),
            4 => {
                let limit = random.bool().then(|| RateLimit::new(random.usize(1..30), MS));
                pipeline.set_rate_limit(limit).unwrap();
            }
            5 => sleep(MS).await,
            _ => {
                for _ in 0..random.u8(..20) {
                    yield_now().await;
                }
            }
        }
        let (stats, budget) = (pipeline.stats(), world.books.lock().budget);
        assert!(stats.in_flight <= budget.unwrap_or(usize::MAX), "seed {seed}: {stats:?}");
    }
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!(report.received, report.succeeded + report.failed + report.released, "seed {seed}");
    while Handle::current().metrics().num_alive_tasks() > 0 {
        sleep(MS).await;
    }
    let books = world.books.lock();
    assert_eq!(books.faults, [""; 0], "seed {seed}");
    assert!(books.tokens.iter().all(|token| token.0 == 1), "seed {seed}: {:?}", books.tokens);
    assert!(report.deadline_reached || books.tokens.len() as u64 == report.received, "seed {seed}");
    assert_eq!(pipeline.stats().live_keys, 0, "seed {seed}");
}

/// Real time passes in the threaded flavour, so several runtimes share the seeds.
fn run_all(runtime: fn() -> Builder, at_once: u64) {
    let seeds = std::env::var("STAGE_CHAOS_SEEDS").map_or(600, |count| count.parse().unwrap());
    std::thread::scope(|threads| {
        for first in 0..at_once {
            threads.spawn(move || {
                let runtime = runtime().enable_time().build().unwrap();
                for seed in (first..seeds).step_by(at_once as usize) {
                    let ended = runtime.block_on(async { timeout(MS * 60_000, run(seed)).await });
                    ended.unwrap_or_else(|_| panic!("seed {seed} hung, or left a task behind"));
                }
            });
        }
    });
}

#[test]
fn every_message_is_settled_once_on_one_thread() {
    let paused = || {
        let mut builder = Builder::new_current_thread();
        builder.start_paused(true);
        builder
    };
    run_all(paused, 1);
}

#[test]
fn every_message_is_settled_once_on_many_threads() {
    let threaded = || {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(3);
        builder
    };
    run_all(threaded, 8);
}

//! Random settings, faults and control. `STAGE_CHAOS_SEEDS` sets how many seeds each flavour runs.

use fastrand::Rng;
use parking_lot::Mutex;
use stage_broadway::{
    AckError, Acker, Acknowledger, Action, Backoff, Batch, Batcher, Failure, Message, Pipeline,
    PipelineBuilder, Producer, RateLimit, Retry, async_trait,
};
use std::{panic::resume_unwind, sync::Arc, time::Duration};
use tokio::{
    runtime::{Builder, Handle},
    task::yield_now,
    time::{sleep, timeout},
};

const MS: Duration = Duration::from_millis(1);
const KEYS: u64 = 5;
const STEPS: [&str; 4] = ["processors", "second", "third", "fourth"];

/// The index of a message's source, and its token.
type Data = (usize, u64);

/// What has happened, and every broken promise.
#[derive(Default)]
struct Books {
    /// By token, how often it was settled, and whether it was ever handled in full.
    tokens: Vec<(u32, bool)>,
    unsettled: usize,
    budget: Option<usize>,
    /// By step, source and key, the latest token that has started.
    latest: [[[u64; KEYS as usize]; 3]; STEPS.len()],
    /// By step and key, whether a handler is running.
    running: [[bool; KEYS as usize]; STEPS.len()],
    /// By token, the steps that it has passed.
    passed: Vec<usize>,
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

    fn issue(&self, acker: &Acker<Self>, source: usize) -> Message<Data> {
        let mut books = self.books.lock();
        books.tokens.push((0, false));
        books.passed.push(0);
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

/// One step's handler.
#[derive(Clone)]
struct Step {
    world: World,
    index: usize,
    ordered: bool,
    is_last: bool,
    batched: bool,
}

/// A key's turn in a step, which ends with the handler, however that does.
struct Turn<'a>(&'a Step, usize);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.world.books.lock().running[self.0.index][self.1] = false;
    }
}

impl Step {
    fn begin(&self, (source, token): Data) -> Turn<'_> {
        let (books, step, key) =
            (&mut *self.world.books.lock(), self.index, (token % KEYS) as usize);
        let latest = std::mem::replace(&mut books.latest[step][source][key], token);
        let overlaps = std::mem::replace(&mut books.running[step][key], true);
        if self.ordered && (latest > token || overlaps) {
            books.faults.push(format!("{token} ran after or beside {latest} in step {step}"));
        }
        if books.passed[token as usize] != step {
            books.faults.push(format!("{token} ran in step {step} out of turn"));
        }
        Turn(self, key)
    }

    async fn handle(&self, message: &mut Message<Data>) -> Result<Data, Failure> {
        let (world, token, _turn) = (&self.world, message.data.1, self.begin(message.data));
        world.misbehave(true).await?;
        if self.is_last && (!self.batched || token % 17 == 0) {
            world.handled(token);
            message.skip_batch();
        }
        if self.is_last && token % 34 == 0 {
            message.ack().await?;
        }
        world.books.lock().passed[token as usize] += 1;
        Ok(message.data)
    }
}

fn tune_step<U: Send + 'static>(
    builder: PipelineBuilder<Data, U>,
    random: &mut Rng,
) -> PipelineBuilder<Data, U> {
    let builder = builder.concurrency(random.usize(1..9)).max_demand(random.usize(1..12));
    let builder = builder.retry(retry(random));
    if random.bool() { builder.timeout(MS * 2) } else { builder }
}

fn retry(random: &mut Rng) -> Retry {
    Retry::attempts(random.u32(1..4)).backoff(Backoff::exponential(MS, MS * 2))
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

fn batcher(world: &World, random: &mut Rng, name: &str) -> Batcher<Data> {
    let world = world.clone();
    let mut batcher = Batcher::new(name, async move |batch: &mut Batch<Data>| {
        world.misbehave(true).await?;
        for index in 0..batch.len() {
            match world.roll(world.odds * 4) {
                0 => batch.fail(index, "one item"),
                _ => world.handled(batch[index].1),
            }
        }
        Ok(())
    });
    batcher =
        batcher.size(random.usize(1..20)).concurrency(random.usize(1..4)).retry(retry(random));
    batcher = batcher.timeout(MS * random.u32(1..4));
    if random.bool() {
        batcher = batcher.key(|(_, token)| token % 3).weight(12, |(_, token)| token % 14);
    }
    if random.bool() { batcher.handler_timeout(MS * 2) } else { batcher }
}

async fn declare(world: &World, random: &mut Rng) -> Pipeline<Data> {
    let (sources, batchers, ordered) = (random.usize(1..=3), random.usize(..3), random.bool());
    let mut builder = Pipeline::builder("chaos").shutdown_timeout(MS * random.u32(..6));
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
    if random.u8(..4) == 0 {
        let world = world.clone();
        builder = builder.prepare(async move |_| world.misbehave(true).await);
    }
    if random.bool() {
        let world = world.clone();
        builder = builder.failure_handler(async move |_, _| world.misbehave(true).await);
    }
    let steps = random.usize(1..=STEPS.len());
    let handler = |index| {
        let (is_last, batched) = (index == steps - 1, batchers > 0);
        let step = Step { world: world.clone(), index, ordered, is_last, batched };
        async move |message: &mut Message<Data>| step.handle(message).await
    };
    let mut builder = tune_step(builder.process(handler(0)), random);
    for (index, name) in STEPS.into_iter().enumerate().take(steps).skip(1) {
        builder = tune_step(builder.then(name, handler(index)), random);
    }
    for index in 0..batchers {
        let batcher = batcher(world, random, &index.to_string());
        builder =
            builder.batcher(batcher.when(move |(_, token)| token % 7 >= 3 - 2 * index as u64));
    }
    builder.start().await.unwrap()
}

async fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let odds = [2, 8, 30, 5000][random.usize(..4)];
    let world = World { books: Arc::default(), random: Arc::new(Mutex::new(random.fork())), odds };
    let pipeline = declare(&world, &mut random).await;
    for _ in 0..random.u8(..12) {
        let step = STEPS[random.usize(..pipeline.stats().steps.len())];
        match random.u8(..10) {
            0 => pipeline.pause(),
            1 | 2 => pipeline.resume(),
            3 => pipeline.set_step_concurrency(step, random.usize(1..17)).unwrap(),
            4 => {
                let limit = random.bool().then(|| RateLimit::new(random.usize(1..30), MS));
                pipeline.set_step_rate_limit(step, limit).unwrap();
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
    let stats = pipeline.stats();
    assert_eq!(stats.live_keys, 0, "seed {seed}");
    for (index, step) in stats.steps.iter().enumerate().filter(|_| !report.deadline_reached) {
        let entered = index.checked_sub(1).map_or(report.received, |it| stats.steps[it].succeeded);
        assert_eq!(step.succeeded + step.failed + step.released, entered, "seed {seed}: {step:?}");
    }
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

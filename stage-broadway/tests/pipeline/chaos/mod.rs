//! Random shapes, settings, faults and control. Some pipelines are stopped. The others run to their
//! end, and may have one thing stuck until all that does not depend on it has finished.
//!
//! `STAGE_CHAOS_SEEDS` sets how many seeds each flavour runs, and `STAGE_CHAOS_FIRST` the first.

mod declare;
mod world;

use declare::{Declared, declare};
use fastrand::Rng;
use parking_lot::Mutex;
use stage_broadway::{Disposition, Pipeline, RateLimit};
use std::{sync::Arc, time::Duration};
use tokio::{
    runtime::{Builder, Handle},
    task::yield_now,
    time::{Instant, sleep, timeout},
};
use world::{Data, MS, STEPS, Stuck, World};

/// Seeds that draw what few others do.
const RARE_SEEDS: [u64; 3] = [
    60_998, // a key's messages that are turned back, while an earlier one is stuck, fill the budget
    93_194, // a message at its limit of parts, whose parts end at a later level
    613_432, // a source's share of parts is in an open batch, and the budget waits for it
];

async fn control(pipeline: &Pipeline<Data>, world: &World, random: &mut Rng) {
    let step = STEPS[random.usize(..pipeline.stats().steps.len())];
    match random.u8(..10) {
        0 => pipeline.pause(),
        1 | 2 => pipeline.resume(),
        3 => {
            let concurrency = random.usize(world.least_concurrency()..17) + world.extra_workers();
            pipeline.set_step_concurrency(step, concurrency).unwrap();
        }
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
}

/// Skips the messages that are kept, as an operator would. They might block the others for ever.
async fn operate(pipeline: Pipeline<Data>, world: World, patience: Duration) {
    sleep(patience).await;
    loop {
        let kept =
            pipeline.recent_failures().into_iter().filter(|it| it.action == Disposition::Kept);
        for origin in kept.map(|it| it.origin) {
            if let Some(token) = origin.strip_prefix("token ") {
                world.give_up(token.parse().unwrap());
            }
            pipeline.skip(&origin);
        }
        sleep(MS * 5).await;
    }
}

async fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (odds, is_stopped) = ([2, 8, 30, 5000][random.usize(..4)], random.u8(..3) > 0);
    let step = random.usize(..2) + if seed.is_multiple_of(4) { 2 } else { 0 };
    let stuck = [
        Stuck::Handler(step),
        Stuck::FailureHandler,
        Stuck::Source,
        Stuck::Batcher,
        Stuck::Prepare,
    ];
    let stuck = stuck.get(random.usize(..8)).copied().filter(|_| !is_stopped);
    let (books, is_freed) = Default::default();
    let world = World {
        books,
        random: Arc::new(Mutex::new(random.fork())),
        odds,
        is_stopped,
        has_waves: seed.is_multiple_of(8),
        limits_deliveries: seed.is_multiple_of(3),
        stuck,
        is_freed,
    };
    let Declared { pipeline, flattens, reader } = declare(&world, &mut random).await;
    for _ in 0..random.u8(..12) {
        control(&pipeline, &world, &mut random).await;
        let (stats, budget) = (pipeline.stats(), world.books.lock().budget);
        assert!(stats.in_flight <= budget.unwrap_or(usize::MAX), "seed {seed}: {stats:?}");
    }
    match random.u8(..8) {
        _ if !is_stopped => pipeline.resume(),
        0 => pipeline.abort(),
        _ => pipeline.stop(),
    }
    // With a patient one, a finite run ends by itself.
    let patience = if seed.is_multiple_of(50) { MS * 3000 } else { MS };
    let operator = tokio::spawn(operate(pipeline.clone(), world.clone(), patience));
    let began = Instant::now();
    while stuck.is_some_and(|stuck| !world.books.lock().has_settled_all_but(stuck)) {
        assert!(
            began.elapsed() < MS * 40_000,
            "seed {seed} waits for {stuck:?}: {:?}",
            pipeline.stats()
        );
        sleep(MS * 5).await;
    }
    world.is_freed.send_replace(true);
    let report = timeout(MS * 50_000, pipeline.join()).await;
    let report = report.unwrap_or_else(|_| panic!("seed {seed} hung: {:?}", pipeline.stats()));
    // Messages that keep failing end a finite run.
    let is_given_up = report.as_ref().is_err_and(|it| it.to_string().contains("still fail"));
    let report =
        report.or_else(|it| if is_given_up { Ok(it.report().clone()) } else { Err(it) }).unwrap();
    assert_eq!(report.received, report.succeeded + report.failed + report.released, "seed {seed}");
    operator.abort();
    reader.join_all().await;
    // A blocking handler that could not be cancelled hands its message back when it ends.
    while Handle::current().metrics().num_alive_tasks() > 0 || world.books.lock().unsettled > 0 {
        sleep(MS).await;
    }
    let books = world.books.lock();
    assert_eq!(books.faults, [""; 0], "seed {seed}");
    assert_eq!(books.stale_writes(), None, "seed {seed}");
    assert!(books.tokens.iter().all(|token| token.1 == 1), "seed {seed}: {:?}", books.tokens);
    assert!(report.deadline_reached || books.tokens.len() as u64 == report.received, "seed {seed}");
    let stats = pipeline.stats();
    assert_eq!(
        (stats.live_keys, stats.awaiting_turn, stats.unread, stats.failing),
        (0, 0, 0, 0),
        "seed {seed}"
    );
    let (mut entered, mut level) = (report.received, 0);
    for (step, flattens) in stats.steps.iter().zip(flattens).filter(|_| !report.deadline_reached) {
        level += flattens as usize;
        if flattens > 0 {
            entered = stats.flattens[level - 1].parts;
        }
        let left = step.succeeded + step.failed + step.released;
        let most_restarts =
            if step.name == STEPS[0] && world.limits_deliveries { report.retried } else { 0 };
        assert!(
            (entered..=entered + most_restarts).contains(&left),
            "seed {seed}: {entered}, {step:?}"
        );
        entered = step.succeeded;
    }
}

/// Real time passes in the threaded flavour, so several runtimes share the seeds.
fn run_all(runtime: fn() -> Builder, at_once: u64) {
    let start = std::env::var("STAGE_CHAOS_FIRST").map_or(0, |it| it.parse().unwrap());
    let (end, rare) =
        (start + crate::fixtures::seeds(600), RARE_SEEDS.iter().filter(|_| start == 0));
    std::thread::scope(|threads| {
        for first in 0..at_once {
            let seeds = (start..end).chain(rare.clone().copied());
            threads.spawn(move || {
                let runtime = runtime().enable_time().build().unwrap();
                for seed in seeds.skip(first as usize).step_by(at_once as usize) {
                    let ended = runtime.block_on(async { timeout(MS * 120_000, run(seed)).await });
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

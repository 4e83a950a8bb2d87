//! Pipelines of random shape and settings.

use super::world::{Data, MS, STEPS, Sink, Step, Stuck, World, skips_batch};
use fastrand::Rng;
use futures::StreamExt;
use stage_broadway::{
    Acker, Action, Backoff, Batch, Batcher, CircuitBreaker, DeadLetter, FailurePolicy, Outputs,
    Pipeline, PipelineBuilder, Producer, Retry,
};
use tokio::task::JoinSet;

type Builder = PipelineBuilder<Data, Data>;

pub struct Declared {
    pub pipeline: Pipeline<Data>,
    /// By step, the flattens since the one before.
    pub flattens: Vec<u32>,
    /// The task that reads its stream, if it has one.
    pub reader: JoinSet<()>,
}

/// What is drawn once for a pipeline, and where its declaration stands.
struct Shape<'a> {
    world: &'a World,
    random: &'a mut Rng,
    is_ordered: bool,
    has_parts: bool,
    keeps_order: bool,
    level: usize,
    tees: usize,
}

pub async fn declare(world: &World, random: &mut Rng) -> Declared {
    let (ordered, has_parts) = (random.bool(), random.bool());
    let mut builder = sources(world, random);
    if ordered {
        let world = world.clone();
        builder = builder.ordered_by(move |message| world.key(message.data));
    }
    let (steps, keeps_order) =
        (random.usize(1..=STEPS.len()), has_parts && random.u8(..3) == 0 && world.stuck.is_none());
    let mut shape =
        Shape { world, random, is_ordered: ordered, has_parts, keeps_order, level: 0, tees: 0 };
    let step = |index, flattens, level| {
        let sink = (index == steps - 1).then(|| world.add_sink(Sink { level, accepts: |_| true }));
        Step { world: world.clone(), index, ordered, flattens, sink }
    };
    let (first, mut flattens) = (step(0, 0, 0), vec![0]);
    let blocks = shape.blocks(0);
    let builder = match blocks {
        true => builder.process_blocking(move |message| first.handle_blocking(message)),
        false => builder.process(async move |message| first.handle(message).await),
    };
    let mut builder = shape.tune(builder, blocks);
    if world.stuck == Some(Stuck::Prepare) {
        // Its group keeps its places, and must leave the others some.
        builder = builder.max_demand(2);
    }
    for index in 1..steps {
        let before = shape.level;
        builder = shape.split_and_copy(builder);
        flattens.push((shape.level - before) as u32);
        builder = shape.later_step(builder, step(index, flattens[index], shape.level));
    }
    builder = shape.split_and_copy(builder);
    if keeps_order {
        builder = builder.keep_order();
    }

    let (mut reader, batchers) = (JoinSet::new(), shape.random.usize(..3));
    let has_stuck_batcher = world.stuck == Some(Stuck::Batcher);
    // A reader that awaits each ack would itself wait for a stuck acknowledger or failure handler.
    let may_stream = matches!(world.stuck, None | Some(Stuck::Handler(_)));
    let streams = has_parts && batchers == 0 && may_stream && shape.random.u8(..4) > 0;
    let ends = Sink { level: shape.level, accepts: |data| !skips_batch(data) };
    let sink = if streams || batchers > 0 || has_stuck_batcher { world.add_sink(ends) } else { 0 };
    if streams {
        let (pipeline, outputs) = builder.start_stream().await.unwrap();
        reader.spawn(read(world.clone(), outputs, sink, keeps_order));
        return Declared { pipeline, flattens, reader };
    }
    if has_stuck_batcher {
        builder = builder.batcher(shape.batcher("stuck".into(), sink, |it| it.source == 0));
    }
    for index in 0..batchers as u64 {
        builder = builder.batcher(
            shape.batcher(index.to_string(), sink, move |it| it.token % 7 >= 3 - 2 * index),
        );
    }
    Declared { pipeline: builder.start().await.unwrap(), flattens, reader }
}

fn sources(world: &World, random: &mut Rng) -> PipelineBuilder<Data> {
    let sources = random
        .usize(1 + usize::from(matches!(world.stuck, Some(Stuck::Source | Stuck::Batcher)))..=3);
    let mut builder = Pipeline::builder("chaos").shutdown_timeout(MS * random.u32(..6));
    for source in 0..sources {
        let policy =
            FailurePolicy::new().requeue_min(MS).requeue_max(MS * 2).max_failures(random.u32(1..5));
        let policy = match random.u8(..6) {
            0 => policy.on_failure(Action::Reject),
            1 => policy.on_failure(Action::Requeue),
            _ => policy.has_dead_letters(random.bool()).limits_deliveries(world.limits_deliveries),
        };
        let (world, acker) = (world.clone(), Acker::new(world.clone()).with_failure_policy(policy));
        let most = if world.odds < 100 {
            80
        } else if world.is_stopped {
            3000
        } else {
            300
        };
        let count = random.usize(..most);
        world.books.lock().unissued.push(count);
        let numbers = stage_producers::iter(0..count);
        builder = builder.producer(numbers.map(move |_| world.issue(&acker, source)));
    }
    let max_waiting = match world.stuck {
        Some(Stuck::Handler(_) | Stuck::FailureHandler | Stuck::Prepare) => 1_000_000,
        Some(_) => 0,
        None => random.usize(..40).saturating_sub(20),
    };
    builder = builder.max_waiting(max_waiting);
    if random.bool() {
        let budget = random.usize(if world.stuck.is_some() { sources * 4 } else { sources }..60);
        world.books.lock().budget = Some(budget + max_waiting);
        builder = builder.max_in_flight(budget);
    }
    // What is stuck keeps its weight, so that is left out.
    if random.u8(..4) == 0 && world.stuck.is_none() {
        builder = builder.max_in_flight_weight(random.u64(1..200), |it| it.data.token % 23);
    }
    if random.u8(..4) == 0 || world.stuck == Some(Stuck::Prepare) {
        let world = world.clone();
        builder = builder
            .prepare(async move |all| world.prepare(all.iter().map(|it| it.data).collect()).await);
    }
    if random.bool() || world.stuck == Some(Stuck::FailureHandler) {
        let world = world.clone();
        builder = builder.failure_handler(async move |message, _| {
            world.pass(Stuck::FailureHandler, message.data).await;
            match world.roll(12) {
                0 => message.on_failure(Action::Reject),
                1 => message.on_failure(Action::RequeueAfter(MS)),
                _ => {}
            }
            world.misbehave(true).await
        });
    }
    if random.u8(..3) == 0 {
        let world = world.clone();
        builder = builder.dead_letters(move |data: &Data, _: &DeadLetter| {
            let (world, token) = (world.clone(), data.token);
            async move { world.misbehave(true).await.map(|()| world.give_up(token)) }
        });
    }
    builder
}

impl Shape<'_> {
    fn retry(&mut self) -> Retry {
        Retry::attempts(self.random.u32(1..4)).backoff(Backoff::exponential(MS, MS * 2))
    }

    fn breaker(&mut self) -> Option<CircuitBreaker> {
        let breaker =
            CircuitBreaker::after(self.random.u32(1..5)).backoff(Backoff::exponential(MS, MS * 2));
        (self.random.u8(..5) == 0).then_some(breaker.lone_probe_timeout(MS * 3))
    }

    /// Whether the step with this index has a blocking handler.
    fn blocks(&mut self, index: usize) -> bool {
        self.random.u8(..12) == 0 && self.world.stuck != Some(Stuck::Handler(index))
    }

    /// A handler that `blocks` gets no timeout, as it would time out after having succeeded.
    fn tune(&mut self, builder: Builder, blocks: bool) -> Builder {
        let extra = self.world.extra_workers();
        let concurrency = self.random.usize(self.world.least_concurrency()..9) + extra;
        let mut builder = builder.concurrency(concurrency).max_demand(self.random.usize(1..12));
        if self.random.u8(..5) == 0 {
            builder = builder.adaptive_concurrency(concurrency, 12 + extra);
        }
        builder =
            self.breaker().into_iter().fold(builder, Builder::circuit_breaker).retry(self.retry());
        if self.random.bool() && !blocks { builder.timeout(MS * 2) } else { builder }
    }

    fn later_step(&mut self, builder: Builder, step: Step) -> Builder {
        let (name, blocks) = (STEPS[step.index], self.blocks(step.index));
        let builder = match self.random.u8(..4) {
            _ if blocks => {
                builder.then_blocking(name, move |message| step.handle_blocking(message))
            }
            0 => builder.update(name, async move |message| step.handle(message).await.map(drop)),
            1 => builder.then_with_state(
                name,
                async move || Ok(step),
                async |step, it| step.handle(it).await,
            ),
            _ => builder.then(name, async move |message| step.handle(message).await),
        };
        self.tune(builder, blocks)
    }

    /// Adds some flattens and tees, up to two and three in all.
    fn split_and_copy(&mut self, mut builder: Builder) -> Builder {
        loop {
            match self.random.u8(..4) {
                0 if self.has_parts && self.level < 2 => {
                    self.level += 1;
                    builder = builder.flatten();
                }
                1 if self.has_parts && self.tees < 3 => {
                    let accepts = |data: &Data| data.token % 11 < 8;
                    let sink = self.world.add_sink(Sink { level: self.level, accepts });
                    self.tees += 1;
                    builder = builder.tee(self.batcher(format!("tee {sink}"), sink, accepts));
                }
                _ => return builder,
            }
        }
    }

    fn batcher(
        &mut self,
        name: String,
        sink: usize,
        accepts: impl Fn(&Data) -> bool + Send + Sync + 'static,
    ) -> Batcher<Data> {
        let (world, is_stuck) = (self.world.clone(), name == "stuck");
        let (has_key, order) = (self.random.bool(), self.random.u8(..6));
        let keeps_keys = self.is_ordered && !(order == 1 && world.stuck.is_none());
        let write = move |world: &World, batch: &mut Batch<Data>| {
            let items = if world.roll(8) == 0 { batch.take_items() } else { batch.to_vec() };
            for (index, data) in items.into_iter().enumerate() {
                match world.roll(world.odds * 4) {
                    0 => batch.fail(index, "one item"),
                    _ => {
                        world.handled(sink, data);
                        if keeps_keys {
                            let batch_key = if has_key { data.token % 3 } else { 0 };
                            world.written((batch.batcher().into(), batch_key), data);
                        }
                    }
                }
            }
        };
        let batcher = match !is_stuck && self.random.u8(..12) == 0 {
            true => Batcher::blocking(name, move |batch| {
                world.misbehave_blocking().map(|()| write(&world, batch))
            }),
            false => Batcher::new(name, async move |batch: &mut Batch<Data>| {
                if is_stuck {
                    world.pass(Stuck::Batcher, batch[0]).await;
                }
                world.misbehave(true).await.map(|()| write(&world, batch))
            }),
        };
        let (world, keeps_order) = (self.world.clone(), self.keeps_order);
        let mut batcher = batcher.retry(self.retry()).when(move |data| {
            if keeps_order {
                world.reached_in_order(sink, *data);
            }
            accepts(data)
        });
        batcher = batcher.size(self.random.usize(1..20)).concurrency(self.random.usize(1..4));
        // A pipeline that runs to its end must never have to wait for this.
        let waits_long = !self.world.is_stopped && self.world.stuck.is_none() && self.random.bool();
        batcher = batcher.timeout(MS * if waits_long { 3_600_000 } else { self.random.u32(1..4) });
        if has_key {
            batcher = batcher.key(|it| it.token % 3).weight(12, |it| it.token % 14);
        }
        match order {
            0 => batcher = batcher.adaptive_concurrency(1, 5),
            1 if self.world.stuck.is_none() => batcher = batcher.ordered_by(|it| it.token % 7),
            // Other keys would tie messages to an item that waits behind what is stuck.
            1 => {
                let world = self.world.clone();
                batcher = batcher.ordered_by(move |it| world.key(*it));
            }
            _ => {}
        }
        batcher = self.breaker().into_iter().fold(batcher, Batcher::circuit_breaker);
        if self.random.bool() { batcher.handler_timeout(MS * 2) } else { batcher }
    }
}

/// Settles the outputs in every way, and may drop the stream before its end.
async fn read(world: World, mut outputs: Outputs<Data>, sink: usize, keeps_order: bool) {
    while let Some(mut output) = outputs.next().await {
        if keeps_order {
            world.reached_in_order(sink, output.data);
        }
        let _ = match world.roll(world.odds * 8) {
            0 => output.fail("the reader").await,
            1 => output.release().await,
            2 => Ok(()),
            3 if world.is_stopped => return,
            _ => {
                world.handled(sink, output.data);
                output.ack().await
            }
        };
    }
}

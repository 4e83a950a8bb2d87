use crate::{
    config::{Config, DEFAULT_MAX_DEMAND, Link, StepConfig},
    engine::{
        room::{Budget, Capacities, Congestion, PartRoom},
        wiring::Resize,
    },
};
use parking_lot::Mutex;
use std::sync::Arc;

/// A remote source's messages keep their places for a fetch and an acknowledgement. With a few
/// workers' worth of places, those round trips would set the rate.
const LEAST_REMOTE_QUOTA: usize = 100;

/// The default budget leaves room for this many messages that a stream's reader has not settled,
/// so that it can batch them.
const WITH_READER: usize = 1000;

/// Keeps the capacity of every room in step with the settings in force.
pub(super) struct Sizing {
    config: Mutex<Config>,
    sources: usize,
    budget: Arc<Budget>,
    part_rooms: Arc<[Arc<PartRoom>]>,
    congestion: Arc<Congestion>,
}

impl Sizing {
    pub(super) fn new(
        config: &Config,
        sources: usize,
        budget: Arc<Budget>,
        part_rooms: Arc<[Arc<PartRoom>]>,
        congestion: Arc<Congestion>,
    ) -> Self {
        let config = Mutex::new(config.with_concurrency(|(min, _)| min));
        let sizing = Self { config, sources, budget, part_rooms, congestion };
        sizing.change(|_| ());
        sizing
    }

    /// Follows a change of a concurrency, a rate limit or the room for waiting.
    pub(super) fn change(&self, change: impl FnOnce(&mut Config)) {
        let mut config = self.config.lock();
        change(&mut config);
        let sizes = Sizes::new(&config, self.sources);
        self.congestion.set_parked_limit(config.room_for_waiting());
        self.congestion
            .quotas()
            .iter()
            .zip(sizes.quotas)
            .for_each(|(quota, size)| quota.resize(size));
        self.budget.resize(sizes.budget);
        for (room, level) in self.part_rooms.iter().zip(sizes.levels) {
            room.resize(level.parts, level.in_steps);
        }
        drop(config);
        self.congestion.quotas().iter().for_each(|quota| quota.offer());
    }

    /// The room that was granted to failing messages, unless the settings leave them none.
    pub(super) fn room_for_failing(&self) -> usize {
        self.config.lock().room_for_failing()
    }
}

impl Resize for Sizing {
    fn set_step_concurrency(&self, index: usize, concurrency: usize) {
        self.change(|config| config.steps[index].concurrency = concurrency);
    }

    fn set_batcher_concurrency(&self, index: usize, concurrency: usize) {
        self.change(|config| config.batchers[index].concurrency = concurrency);
    }
}

/// The most that a pipeline with so many sources may hold, before any message fails.
pub(super) fn most_in_flight(config: &Config, sources: usize) -> usize {
    let sizes = Sizes::new(&config.with_concurrency(|(_, max)| max), sources);
    sizes.budget.pipeline.saturating_add(config.room_for_waiting())
}

struct Sizes {
    budget: Capacities,
    /// What each step may hold, then each flatten, and last the stream.
    quotas: Vec<usize>,
    levels: Vec<LevelSize>,
}

#[derive(Clone, Copy, Default)]
struct LevelSize {
    parts: usize,
    /// The share of those that is not planned for batches.
    in_steps: usize,
}

impl Sizes {
    fn new(config: &Config, sources: usize) -> Self {
        let (first, others) = (&config.steps[0], sources.saturating_sub(1));
        let usual = |step: &StepConfig| step.concurrency.saturating_mul(step.max_demand);
        let mut quotas = Vec::from_iter(config.steps.iter().map(usual));
        if config.has_remote_source
            && first.max_demand >= DEFAULT_MAX_DEMAND
            && config.max_in_flight.is_none()
        {
            quotas[0] = quotas[0].max(LEAST_REMOTE_QUOTA);
        }
        // Each source is asked for a message. That must leave a busy one half of the quota.
        let for_one_source = quotas[0].div_ceil(2).max(first.concurrency);
        if for_one_source + others > quotas[0] {
            quotas[0] += others;
        }
        let usual = sum(quotas.iter().copied());

        let stream = if config.streams { quotas[quotas.len() - 1] } else { 0 };
        let reader = if config.streams { WITH_READER } else { 0 };
        let ends = sum(config.batchers.iter().map(|it| it.need()).chain([stream, reader]));
        let pipeline = config.max_in_flight.unwrap_or(usual.saturating_add(ends));
        let steps = pipeline.saturating_sub(ends).max(usual.min(pipeline));

        let (mut levels, mut latest) = (vec![LevelSize::default(); config.flattens() + 1], 0);
        for (link, level) in config.levels() {
            match link {
                // A budget above the default is shared in proportion. It does not count parts.
                Link::Step(index) if level == 0 => {
                    let scaled = quotas[index] as u128 * steps.max(usual) as u128 / usual as u128;
                    quotas[index] = steps.min(scaled as usize);
                    latest = quotas[index];
                }
                Link::Step(index) => latest = quotas[index],
                Link::Flatten => quotas.push(latest),
                Link::Tee(_) => continue,
            }
            levels[level].parts = levels[level].parts.saturating_add(latest);
        }
        quotas.push(stream);
        levels.iter_mut().for_each(|level| level.in_steps = level.parts.max(latest));
        for (index, batcher) in config.batchers.iter().enumerate() {
            let parts = &mut levels[config.batcher_level(index)].parts;
            *parts = parts.saturating_add(batcher.need());
        }
        let last = &mut levels[config.flattens()].parts;
        *last = last.saturating_add(stream).max(latest);

        let workers = sum(config.steps.iter().map(|step| step.concurrency));
        let spare = quotas[0].saturating_sub(for_one_source).min(others.max(quotas[0] / 2));
        let budget = Capacities {
            pipeline,
            steps,
            first_step: quotas[0],
            weight: config
                .max_in_flight_weight
                .and_then(|it| it.try_into().ok())
                .unwrap_or(usize::MAX),
            first_workers: first.concurrency,
            workers,
            rate_limit: first.rate_limit,
            idle_reserve: spare.min(steps.saturating_sub(workers)),
            is_default: config.max_in_flight.is_none(),
        };
        Self { budget, quotas, levels }
    }
}

fn sum(counts: impl Iterator<Item = usize>) -> usize {
    counts.fold(0, usize::saturating_add)
}

use crate::{Status, Trigger, engine::Diagnosis};
use serde::{Serialize, Serializer};
use stage_core::StageStats;
use std::{collections::BTreeMap, fmt, time::Duration};

/// A snapshot of a pipeline. When serialized, durations are in seconds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The pipeline's name.
    pub name: String,
    /// What it is doing.
    pub status: Status,
    /// Messages taken from the sources, or pushed in.
    pub received: u64,
    /// Messages that were handled and settled.
    pub succeeded: u64,
    /// Messages that failed for good and were settled.
    pub failed: u64,
    /// Messages handed back through no fault of theirs.
    pub released: u64,
    /// Tries after the first.
    pub retried: u64,
    /// Messages that the sources shed before the pipeline received them.
    pub discarded: u64,
    /// Messages whose source could not be told.
    pub ack_failures: u64,
    /// Messages that their source took back before they were settled, or even received.
    pub lost_leases: u64,
    /// Messages received and not yet settled.
    pub in_flight: usize,
    /// The budget for those.
    pub max_in_flight: usize,
    /// Room beside that, for those that wait for a retry or their key.
    pub max_waiting: usize,
    /// What those in flight weigh, if the pipeline weighs messages.
    pub in_flight_weight: u64,
    /// The budget for that.
    pub max_in_flight_weight: Option<u64>,
    /// Those in flight that are in a step, before any `flatten` or `tee`.
    pub processing: usize,
    /// Those in flight that wait for their parts or copies, for their turn, or for the stream's
    /// reader. Steps and batchers count each of those parts as a message.
    pub in_parts: usize,
    /// Outputs that wait for earlier ones, under `keep_order`.
    pub awaiting_turn: usize,
    /// Outputs that wait for the stream's reader.
    pub unread: usize,
    /// Those being processed that wait for another try.
    pub awaiting_retry: usize,
    /// Those in flight that wait for an acknowledger.
    pub settling: usize,
    /// Order keys that have a message in flight.
    pub live_keys: usize,
    /// Messages that have gone to a dead-letter place.
    pub dead_letters: u64,
    /// Messages and parts that have failed and await another try, here or at their source.
    pub failing: usize,
    /// Those of them that are given up, and that no dead-letter place takes.
    pub kept: usize,
    /// How long ago the oldest message in flight was received.
    #[serde(serialize_with = "optional_seconds")]
    pub oldest_unsettled: Option<Duration>,
    /// How long ago a message was last settled, or work came to an empty pipeline.
    #[serde(serialize_with = "seconds")]
    pub since_progress: Duration,
    /// The step that holds the pipeline back at this moment.
    pub bottleneck: Step,
    /// The step that holds the work, if there has been no progress for the `stall_timeout`.
    pub stalled: Option<Step>,
    /// The sources, in the order declared.
    pub sources: Vec<StageStats>,
    /// The steps, in the order declared.
    pub steps: Vec<StepStats>,
    /// The flattens, in the order declared.
    pub flattens: Vec<FlattenStats>,
    /// The batchers, in the order declared, with those of `tee`.
    pub batchers: Vec<BatcherStats>,
    #[serde(skip)]
    pub(crate) diagnosis: Diagnosis,
}

/// A snapshot of a step.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StepStats {
    /// The step's name. The first is called `processors`.
    pub name: String,
    /// Messages on which its handler has succeeded.
    pub succeeded: u64,
    /// Messages that have failed for good in it.
    pub failed: u64,
    /// Messages that it has handed back, other than at the shutdown deadline.
    pub released: u64,
    /// Tries after the first.
    pub retried: u64,
    /// The messages that it holds.
    pub in_flight: usize,
    /// Its part of the budget. With that many that are running or ready, the step before it waits.
    pub max_in_flight: usize,
    /// Those of its messages that wait for another try.
    pub awaiting_retry: usize,
    /// Those that wait for an earlier one of their key.
    pub awaiting_key: usize,
    /// Workers that have a message.
    pub busy: usize,
    /// How many may have.
    pub concurrency: usize,
    /// The least and the most that this may become, if it is adaptive.
    pub adaptive_concurrency: Option<ConcurrencyBounds>,
    /// Its circuit breaker is open.
    pub circuit_open: bool,
    /// Its rate limit is holding up a message.
    pub rate_limited: bool,
    /// Its latest failure, even if it has succeeded since.
    pub last_error: Option<String>,
}

/// Between what an adaptive concurrency is tuned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ConcurrencyBounds {
    /// The least.
    pub min: usize,
    /// The most.
    pub max: usize,
}

impl ConcurrencyBounds {
    pub(crate) fn new((min, max): (usize, usize)) -> Self {
        Self { min, max }
    }
}

/// A snapshot of a [`flatten`](crate::PipelineBuilder::flatten).
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FlattenStats {
    /// The parts that it has drawn so far.
    pub parts: u64,
    /// The outputs that it has yet to draw all parts from.
    pub waiting: usize,
    /// Its parts that have not ended, with their copies.
    pub in_flight: usize,
    /// With this many of those, it draws no more.
    pub max_in_flight: usize,
}

/// A snapshot of a batcher.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BatcherStats {
    /// The batcher's name.
    pub name: String,
    /// It gets copies, from a [`tee`](crate::PipelineBuilder::tee).
    pub tee: bool,
    /// The messages that it holds.
    pub in_flight: usize,
    /// Those of them in batches that are still open.
    pub open: usize,
    /// Those that wait for another try.
    pub awaiting_retry: usize,
    /// Those that wait beside a free handler, for an earlier one of their key.
    pub awaiting_key: usize,
    /// Batches being handled.
    pub busy: usize,
    /// How many may be.
    pub concurrency: usize,
    /// The least and the most that this may become, if it is adaptive.
    pub adaptive_concurrency: Option<ConcurrencyBounds>,
    /// Its circuit breaker is open.
    pub circuit_open: bool,
    /// Batches closed so far.
    pub batches: u64,
    /// The items in those.
    pub items: u64,
    /// Items per batch.
    pub mean_size: f64,
    /// How many batches each trigger closed. Every trigger is present.
    pub triggers: BTreeMap<Trigger, u64>,
    /// Its latest failure, even if it has succeeded since.
    pub last_error: Option<String>,
}

/// A part of a pipeline, as its bottleneck or in its topology.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Step {
    /// The sources: the pipeline could take more than they give.
    Source,
    /// The batcher of this name.
    Batcher(String),
    /// A source's acknowledger.
    Acknowledger,
    /// The step of this name. The first includes the `prepare` hook.
    Named(String),
    /// The rate limit of the step of this name.
    NamedRateLimit(String),
    /// The [`flatten`](crate::PipelineBuilder::flatten) with this index in [`Stats::flattens`].
    Flatten(usize),
    /// Where outputs wait for their turn, under [`keep_order`](crate::PipelineBuilder::keep_order).
    KeepOrder,
    /// The reader of the [stream](crate::PipelineBuilder::start_stream).
    Stream,
    /// Messages that wait for another try, in the step or batcher of this name.
    Retries(String),
    /// Messages that wait for an earlier one of their key, in the step or batcher of this name.
    OrderKeys(String),
    /// The open circuit breaker of the step or batcher of this name.
    CircuitBreaker(String),
    /// The failure handler or the dead-letter place, with messages whose parts have ended.
    FailureHandler,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Source => f.pad("source"),

            Self::Batcher(name) => f.pad(&format!("batcher `{name}`")),
            Self::Flatten(_) => f.pad("flatten"),
            Self::KeepOrder => f.pad("keep order"),
            Self::Stream => f.pad("stream"),
            Self::Retries(name) => f.pad(&format!("retries in `{name}` (see `max_waiting`)")),
            Self::OrderKeys(name) => f.pad(&format!("order keys in `{name}` (see `max_waiting`)")),
            Self::CircuitBreaker(name) => f.pad(&format!("circuit breaker of `{name}`")),
            Self::Acknowledger => f.pad("acknowledger"),
            Self::FailureHandler => f.pad("failure handler"),
            Self::Named(name) => f.pad(&format!("step `{name}`")),
            Self::NamedRateLimit(name) => f.pad(&format!("rate limit of step `{name}`")),
        }
    }
}

/// Whether a pipeline is fit for work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Health {
    /// It has not ended, and no call has run for its `stall_timeout`. If this is false, a restart may
    /// help. An outage leaves it true.
    pub live: bool,
    /// It is running, and has no problem.
    pub ready: bool,
    /// If not, why.
    pub problems: Vec<String>,
    /// What does not affect readiness, such as where an adaptive concurrency stands.
    pub notes: Vec<String>,
}

impl Stats {
    /// What this snapshot means for a liveness and a readiness probe.
    pub fn health(&self) -> Health {
        let (mut problems, mut notes) = (Vec::new(), self.diagnosis.notes.clone());
        if self.status != Status::Running {
            problems.push(format!("the pipeline is {:?}", self.status).to_lowercase());
        }
        problems.extend_from_slice(&self.diagnosis.problems);
        // Waiting is what a rate limit or a delay is set for. The diagnosis tells of failures.
        let is_meant = |step: &&Step| match step {
            Step::NamedRateLimit(_) => true,
            Step::Retries(_) | Step::OrderKeys(_) => self.diagnosis.has_cases,
            _ => false,
        };
        if let Some(step) = self.stalled.as_ref().filter(|step| !is_meant(step)) {
            problems.push(format!("no progress for {:.0?} in: {step}", self.since_progress));
        }
        let steps =
            self.steps.iter().map(|it| (&it.name, it.circuit_open, it.in_flight, &it.last_error));
        let batchers = self
            .batchers
            .iter()
            .map(|it| (&it.name, it.circuit_open, it.in_flight, &it.last_error));
        for (name, _, held, error) in steps.chain(batchers).filter(|it| it.1) {
            let error = error.as_deref().unwrap_or_default();
            // With nothing to probe with, it closes only if the pipeline is given work.
            let list = if held > 0 { &mut problems } else { &mut notes };
            list.push(format!("the circuit breaker of `{name}` is open, after {error}"));
        }
        for source in &self.sources {
            if matches!(source.status, Status::Starting | Status::Recovering | Status::Failed) {
                let error = source.last_error.as_deref().unwrap_or("it is starting");
                problems.push(format!("source `{}`: {error}", source.name));
            }
            problems.extend(source.partitions.iter().filter(|it| it.blocked).map(|it| {
                let (name, offset) = (&source.name, it.offset.unwrap_or_default());
                let partition = format!("partition {} of {}", it.partition, it.topic);
                format!("source `{name}`: {partition} waits for offset {offset}")
            }));
        }
        let steps = self.steps.iter().map(|it| (&it.name, it.concurrency, it.adaptive_concurrency));
        let batchers =
            self.batchers.iter().map(|it| (&it.name, it.concurrency, it.adaptive_concurrency));
        notes.extend(steps.chain(batchers).filter_map(|(name, now, bounds)| {
            let ConcurrencyBounds { min, max } = bounds?;
            Some(format!("the concurrency of `{name}` is tuned to {now}, of {min} to {max}"))
        }));
        let has_ended = matches!(self.status, Status::Finished | Status::Failed);
        let live = !has_ended && !self.diagnosis.has_stalled_call;
        Health { live, ready: problems.is_empty(), problems, notes }
    }
}

fn seconds<S: Serializer>(duration: &Duration, to: S) -> Result<S::Ok, S::Error> {
    duration.as_secs_f64().serialize(to)
}

pub(crate) fn optional_seconds<S: Serializer>(
    duration: &Option<Duration>,
    to: S,
) -> Result<S::Ok, S::Error> {
    duration.as_ref().map(Duration::as_secs_f64).serialize(to)
}

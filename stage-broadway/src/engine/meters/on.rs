use crate::{Trigger, config::Config};
use metrics::{Counter, Gauge, Histogram, Label, Unit};
use parking_lot::Mutex;
use std::array;
use tokio::time::Instant;

const COUNTERS: [(&str, &str); 8] = [
    ("stage_messages_received_total", "Messages taken from the sources"),
    ("stage_messages_succeeded_total", "Messages handled and settled"),
    ("stage_messages_failed_total", "Messages that failed for good"),
    ("stage_messages_released_total", "Messages handed back through no fault of theirs"),
    ("stage_messages_retried_total", "Tries after the first"),
    ("stage_ack_failures_total", "Messages whose source could not be told"),
    ("stage_lost_leases_total", "Messages that their source took back"),
    ("stage_messages_discarded_total", "Messages that a source shed"),
];

const GAUGES: [(&str, &str); 4] = [
    ("stage_messages_in_flight", "Messages received and not yet settled"),
    ("stage_messages_in_flight_limit", "The budget, max_in_flight"),
    ("stage_processors_busy", "Processors that are working"),
    ("stage_processors_limit", "The processors' concurrency"),
];

/// Handles from the recorder that was installed when the pipeline started.
pub(crate) struct Meters {
    counters: [Counter; COUNTERS.len()],
    /// The totals that the counters have been told of.
    published: Mutex<[u64; COUNTERS.len()]>,
    gauges: [Gauge; GAUGES.len()],
    process: Histogram,
    acknowledge: Histogram,
    batchers: Vec<BatcherMeters>,
}

struct BatcherMeters {
    batches: [Counter; Trigger::ALL.len()],
    size: Histogram,
    handle: Histogram,
}

impl Meters {
    pub(crate) fn new(config: &Config) -> Self {
        let pipeline = Label::new("pipeline", config.name.to_string());
        let counter = |(name, help): (&'static str, &'static str), labels: &[Label]| {
            metrics::describe_counter!(name, help);
            metrics::counter!(name, labels.iter())
        };
        let histogram = |name: &'static str, unit: Unit, help: &'static str, labels: &[Label]| {
            metrics::describe_histogram!(name, unit, help);
            metrics::histogram!(name, labels.iter())
        };
        let seconds = |name, help, labels: &[Label]| histogram(name, Unit::Seconds, help, labels);
        let batchers = config.batchers.iter().map(|batcher| {
            let labels = [pipeline.clone(), Label::new("batcher", batcher.name.to_string())];
            BatcherMeters {
                batches: Trigger::ALL.map(|trigger| {
                    let labels = [&labels[..], &[Label::new("trigger", trigger.as_str())]].concat();
                    counter(("stage_batches_total", "Batches closed"), &labels)
                }),
                size: histogram("stage_batch_size", Unit::Count, "Items per batch", &labels),
                handle: seconds("stage_batch_duration_seconds", "Time in a batch handler", &labels),
            }
        });
        let labels = [pipeline.clone()];
        Self {
            counters: COUNTERS.map(|described| counter(described, &labels)),
            published: Mutex::default(),
            gauges: GAUGES.map(|(name, help)| {
                metrics::describe_gauge!(name, help);
                metrics::gauge!(name, labels.iter())
            }),
            process: seconds("stage_process_duration_seconds", "Time in a processor", &labels),
            acknowledge: seconds("stage_ack_duration_seconds", "Time in an acknowledger", &labels),
            batchers: batchers.collect(),
        }
    }

    pub(crate) fn timer(&self) -> Instant {
        Instant::now()
    }

    pub(crate) fn processed(&self, began: Instant) {
        self.process.record(began.elapsed());
    }

    pub(crate) fn batch_closed(&self, batcher: usize, trigger: Trigger, size: usize) {
        self.batchers[batcher].batches[trigger as usize].increment(1);
        self.batchers[batcher].size.record(size as f64);
    }

    pub(crate) fn batch_handled(&self, batcher: usize, began: Instant) {
        self.batchers[batcher].handle.record(began.elapsed());
    }

    pub(crate) fn acknowledged(&self, began: Instant) {
        self.acknowledge.record(began.elapsed());
    }

    /// Brings the counters and gauges up to date with what `read` gives, in the order of their
    /// lists.
    pub(crate) fn publish(
        &self,
        read: impl FnOnce() -> ([u64; COUNTERS.len()], [usize; GAUGES.len()]),
    ) {
        let mut published = self.published.lock();
        let (totals, levels) = read();
        let added: [u64; COUNTERS.len()] = array::from_fn(|index| totals[index] - published[index]);
        *published = totals;
        for (counter, added) in self.counters.iter().zip(added).filter(|&(_, added)| added > 0) {
            counter.increment(added);
        }
        self.gauges.iter().zip(levels).for_each(|(gauge, level)| gauge.set(level as f64));
    }
}

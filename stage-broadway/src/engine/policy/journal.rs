use crate::{
    Disposition, FailureRecord,
    engine::meters::{Counter, Meters},
};
use parking_lot::Mutex;
use stage_core::host::LogLimit;
use std::{collections::VecDeque, sync::Arc};
use tokio::time::Instant;

/// How many failures are remembered.
const RECENT: usize = 100;

/// Tells of failures: in the log, the recent failures and the count of dead letters.
pub(super) struct Journal {
    pipeline: Arc<str>,
    recent: Mutex<VecDeque<FailureRecord>>,
    /// How many there were, and when the latest was.
    dead_letters: Mutex<(u64, Option<Instant>)>,
    dead_letters_total: Counter,
    /// Apart, so that retries cannot crowd out what is given up.
    retries: LogLimit,
    requeues: LogLimit,
    endings: LogLimit,
}

impl Journal {
    pub(super) fn new(pipeline: Arc<str>, meters: &Meters) -> Self {
        let help = "Messages that went to a dead-letter place";
        Self {
            pipeline,
            recent: Mutex::default(),
            dead_letters: Mutex::default(),
            dead_letters_total: meters.counter("stage_dead_letters_total", help),
            retries: LogLimit::new(5),
            requeues: LogLimit::new(10),
            endings: LogLimit::new(20),
        }
    }

    /// `cure` says what to do about a message that is kept.
    pub(super) fn record(&self, record: FailureRecord, cure: Option<&str>) {
        let FailureRecord { origin, error, attempt, deliveries, action, delay, .. } = &record;
        let (pipeline, delay) = (&*self.pipeline, delay.map(tracing::field::debug));
        let limit = match action {
            Disposition::Retried => &self.retries,
            Disposition::Requeued => &self.requeues,
            _ => &self.endings,
        };
        match limit.admit() {
            None => {}
            Some(suppressed) if *action == Disposition::Retried => tracing::warn!(
                pipeline, %origin, %error, attempt, deliveries, delay, suppressed, "trying again"
            ),
            Some(suppressed) => tracing::error!(
                pipeline, %origin, %error, attempt, deliveries, %action, delay, cure, suppressed,
                "message failed"
            ),
        }
        let mut recent = self.recent.lock();
        recent.truncate(RECENT - 1);
        recent.push_front(record);
    }

    /// The newest first.
    pub(super) fn recent(&self) -> Vec<FailureRecord> {
        self.recent.lock().iter().cloned().collect()
    }

    pub(super) fn count_dead_letter(&self) {
        self.dead_letters_total.increment(1);
        let (count, latest) = &mut *self.dead_letters.lock();
        (*count, *latest) = (*count + 1, Some(Instant::now()));
    }

    pub(super) fn dead_letters(&self) -> (u64, Option<Instant>) {
        *self.dead_letters.lock()
    }
}

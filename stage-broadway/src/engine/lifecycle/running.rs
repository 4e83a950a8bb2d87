use super::{assembly::Controls, monitor::Alert, stats::gather};
use crate::{
    PipelineError, RateLimit, Report, SettingError, Stats, Status,
    config::{Config, StepConfig},
    engine::{
        intake::{Budget, Inlet, Mode, Order},
        meters::{Counter, Meters},
        policy::Policy,
        settle::SettleMeters,
        stop::Stop,
    },
};
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};
use tokio::sync::watch;

pub(super) type Ending = Option<Result<Report, PipelineError>>;

/// A pipeline, as its handles see it. None of the user's handlers is here, so those are dropped
/// when the pipeline ends, however long a handle lives.
pub(crate) struct Running<T> {
    name: Arc<str>,
    /// The settings in force. No message's way leads through this lock.
    config: Mutex<Config>,
    parts: Parts<T>,
    ending: watch::Receiver<Ending>,
    meters: Arc<SettleMeters>,
    discarded: Counter,
    /// The sources' losses that the metrics have been told of.
    published: [AtomicU64; 2],
}

pub(super) struct Parts<T> {
    pub(super) inlet: Arc<Inlet<T>>,
    pub(super) budget: Arc<Budget>,
    pub(super) order: Arc<Order>,
    pub(super) links: Controls,
    pub(super) stop: Arc<Stop>,
    pub(super) policy: Arc<Policy>,
    pub(super) alert: Alert,
}

impl<T> Running<T> {
    pub(super) fn new(
        config: Config,
        parts: Parts<T>,
        ending: watch::Receiver<Ending>,
        meters: &Meters,
        settle_meters: Arc<SettleMeters>,
    ) -> Self {
        Self {
            name: config.name.clone(),
            config: Mutex::new(config),
            parts,
            ending,
            meters: settle_meters,
            discarded: meters
                .counter("stage_messages_discarded_total", "Messages that a source shed"),
            published: Default::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn parts(&self) -> &Parts<T> {
        &self.parts
    }

    pub(crate) fn inlet(&self) -> &Inlet<T> {
        &self.parts.inlet
    }

    pub(crate) fn config(&self) -> Config {
        self.config.lock().clone()
    }

    pub(crate) async fn join(&self) -> Result<Report, PipelineError> {
        let mut ending = self.ending.clone();
        let result = ending.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
        result.unwrap_or_else(|| self.result())
    }

    pub(crate) fn stop(&self) {
        self.parts.order.begin_stop();
        self.parts.stop.request();
        self.parts.inlet.stop();
        self.parts.alert.raise();
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.parts.inlet.set_paused(paused);
        self.parts.alert.raise();
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.parts.policy
    }

    pub(crate) fn abort(&self) {
        if self.ending.borrow().is_none() {
            self.parts.stop.reach_deadline();
            self.parts.stop.abort();
            self.stop();
            self.parts.inlet.cut_off();
        }
    }

    pub(crate) fn set_concurrency(&self, step: &str, count: usize) -> Result<(), SettingError> {
        self.change(step, |step| (step.concurrency, step.regulation.adaptive) = (count, None))
    }

    pub(crate) fn set_rate_limit(
        &self,
        step: &str,
        limit: Option<RateLimit>,
    ) -> Result<(), SettingError> {
        self.change(step, |step| step.rate_limit = limit)
    }

    fn change(&self, step: &str, change: impl FnOnce(&mut StepConfig)) -> Result<(), SettingError> {
        let mut config = self.config.lock();
        let index = config.step_index(step)?;
        let mut step = config.steps[index].clone();
        change(&mut step);
        step.check(index)?;
        self.parts.links.steps[index].configure(&step);
        let in_force =
            StepConfig { concurrency: self.parts.links.steps[index].concurrency(), ..step.clone() };
        self.parts.budget.resize(|config| config.steps[index] = in_force);
        config.steps[index] = step;
        Ok(())
    }

    /// While this is set, open batches close as soon as nothing is on its way to them.
    pub(crate) fn set_hurried(&self, hurried: bool) {
        self.parts.budget.set_hurried(hurried);
    }

    pub(crate) fn stats(&self) -> Stats {
        let status = match (&*self.ending.borrow(), self.parts.inlet.mode()) {
            (Some(Ok(_)), _) => Status::Finished,
            (Some(Err(_)), _) => Status::Failed,
            (None, Mode::Closing) => Status::Draining,
            (None, Mode::Paused) => Status::Paused,
            (None, Mode::Open) => Status::Running,
        };
        gather(&self.config(), status, &self.parts)
    }

    /// What has become of the messages so far, and the failure if there was one.
    pub(super) fn result(&self) -> Result<Report, PipelineError> {
        let (mut report, cause) = (self.parts.budget.usage().report, self.parts.stop.cause());
        report.deadline_reached = cause.deadline_reached;
        match cause.failure {
            None => Ok(report),
            Some(failure) => Err(PipelineError::new(&self.name, failure, report)),
        }
    }

    pub(super) fn on_intake_wait(&self, has_work: bool, stalled: bool) {
        if has_work {
            self.parts.alert.note_work();
        }
        self.publish_losses();
        if stalled
            && let Stats { stalled: Some(step), in_flight, since_progress, .. } = self.stats()
        {
            let pipeline = self.name();
            tracing::warn!(pipeline, %step, in_flight, ?since_progress, "pipeline is stalled");
        }
    }

    /// The sources count what they shed or lose themselves. This brings the metrics up to that.
    pub(super) fn publish_losses(&self) {
        if cfg!(feature = "metrics") {
            let counters = [&self.discarded, &self.meters.lost_leases];
            for (index, total) in self.parts.inlet.losses().into_iter().enumerate() {
                if total > self.published[index].load(Relaxed) {
                    let before = self.published[index].fetch_max(total, Relaxed);
                    counters[index].increment(total.saturating_sub(before));
                }
            }
        }
    }

    /// Counts what is still unsettled at the very end as released.
    pub(super) fn write_off(&self) {
        self.meters.released.increment(self.parts.budget.write_off() as u64);
    }
}

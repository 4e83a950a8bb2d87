use super::{controls::Controls, stats::gather};
use crate::{
    PipelineError, RateLimit, Report, SettingError, Stats, Status,
    config::{Config, StepConfig},
    engine::{
        meters::{Counter, Meters},
        node::Signal,
        policy::Policy,
        source::{Inlet, Mode, SettleMeters},
    },
};
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};
use tokio::sync::watch;

pub(super) type RunResult = Option<Result<Report, PipelineError>>;

/// A pipeline, as its handles see it. None of the user's handlers is here, so those are dropped
/// when the pipeline ends, however long a handle lives.
pub(crate) struct Running<T> {
    name: Arc<str>,
    /// The settings in force. No message's way leads through this lock.
    config: Mutex<Config>,
    controls: Controls<T>,
    ending: watch::Receiver<RunResult>,
    meters: Arc<SettleMeters>,
    discarded: Counter,
    /// The sources' losses that the metrics have been told of.
    published: [AtomicU64; 2],
}

impl<T> Running<T> {
    pub(super) fn new(
        config: Config,
        controls: Controls<T>,
        ending: watch::Receiver<RunResult>,
        meters: &Meters,
        settle_meters: Arc<SettleMeters>,
    ) -> Self {
        Self {
            name: config.name.clone(),
            config: Mutex::new(config),
            controls,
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

    pub(super) fn controls(&self) -> &Controls<T> {
        &self.controls
    }

    pub(crate) fn inlet(&self) -> &Inlet<T> {
        &self.controls.inlet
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
        self.controls.order.begin_stop();
        self.controls.stop.request();
        self.controls.inlet.stop();
        self.controls.alert.raise();
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.controls.inlet.set_paused(paused);
        self.controls.alert.raise();
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.controls.policy
    }

    pub(crate) fn abort(&self) {
        if self.ending.borrow().is_none() {
            self.controls.stop.reach_deadline();
            self.controls.stop.abort();
            self.stop();
            self.controls.inlet.cut_off();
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
        self.controls.signal(Signal::Configure(&step));
        let concurrency = self.controls.congestion.quotas()[index].workers();
        self.controls
            .sizing
            .change(|config| config.steps[index] = StepConfig { concurrency, ..step.clone() });
        config.steps[index] = step;
        Ok(())
    }

    /// While this is set, open batches close as soon as nothing is on its way to them.
    pub(crate) fn set_hurried(&self, hurried: bool) {
        self.controls.input.set_hurried(hurried);
    }

    pub(crate) fn stats(&self) -> Stats {
        let status = match (&*self.ending.borrow(), self.controls.inlet.mode()) {
            (Some(Ok(_)), _) => Status::Finished,
            (Some(Err(_)), _) => Status::Failed,
            (None, Mode::Closing) => Status::Draining,
            (None, Mode::Paused) => Status::Paused,
            (None, Mode::Open) => Status::Running,
        };
        gather(&self.config(), status, &self.controls)
    }

    /// What has become of the messages so far, and the failure if there was one.
    pub(super) fn result(&self) -> Result<Report, PipelineError> {
        let (mut report, cause) = (self.controls.budget.usage().report, self.controls.stop.cause());
        report.deadline_reached = cause.deadline_reached;
        match cause.failure {
            None => Ok(report),
            Some(failure) => Err(PipelineError::new(&self.name, failure, report)),
        }
    }

    /// The sources count what they shed or lose themselves. This brings the metrics up to that.
    pub(super) fn publish_losses(&self) {
        if cfg!(feature = "metrics") {
            let counters = [&self.discarded, &self.meters.lost_leases];
            for (index, total) in self.controls.inlet.losses().into_iter().enumerate() {
                if total > self.published[index].load(Relaxed) {
                    let before = self.published[index].fetch_max(total, Relaxed);
                    counters[index].increment(total.saturating_sub(before));
                }
            }
        }
    }

    /// Counts what is still unsettled at the very end as released.
    pub(super) fn write_off(&self) {
        self.meters.released.increment(self.controls.budget.write_off() as u64);
    }
}

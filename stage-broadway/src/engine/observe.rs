use super::{shared::Shared, source::Source, state::State};
use crate::{BatcherStats, Stats, Status, Step, Trigger, config::Config};
use tokio::time::Instant;

impl<T, U> Shared<T, U> {
    pub(super) fn observe(&self) -> Stats {
        let config = &self.control.config;
        let sources: Vec<_> = self.control.sources.iter().map(Source::stats).collect();
        let (state, now) = (self.lock(), Instant::now());
        let batchers = config.batchers.iter().zip(&state.trays).map(|(config, tray)| {
            let batches: u64 = tray.batches.iter().sum();
            BatcherStats {
                name: config.name.to_string(),
                in_flight: tray.held,
                open: tray.open,
                busy: tray.running,
                concurrency: config.concurrency,
                batches,
                items: tray.items,
                mean_size: tray.items as f64 / batches.max(1) as f64,
                triggers: Trigger::ALL.into_iter().zip(tray.batches).collect(),
            }
        });
        let since_progress = now.saturating_duration_since(state.last_progress);
        let (report, running) = (state.report.clone(), !state.phase.ended);
        Stats {
            name: config.name.to_string(),
            status: state.status(),
            received: report.received,
            succeeded: report.succeeded,
            failed: report.failed,
            released: report.released,
            retried: report.retried,
            discarded: sources.iter().map(|source| source.discarded).sum(),
            ack_failures: report.ack_failures,
            lost_leases: report.lost_leases + sources.iter().map(|it| it.lost_leases).sum::<u64>(),
            in_flight: state.unsettled,
            max_in_flight: state.budget.total,
            processing: if running { state.processing } else { 0 },
            awaiting_retry: state.schedule.delayed(),
            settling: if running { state.settling } else { 0 },
            live_keys: state.schedule.keys(),
            busy: if running { state.crew.busy } else { 0 },
            concurrency: state.crew.concurrency,
            oldest_unsettled: state.oldest().filter(|_| running).map(|at| now - at),
            since_progress,
            bottleneck: state.bottleneck(config),
            stalled: state.heaviest(config).filter(|_| since_progress >= config.stall_timeout),
            batchers: batchers.collect(),
            sources,
        }
    }

    /// Brings the metrics up to date with the stats.
    #[inline]
    pub(super) fn publish(&self) {
        self.control.meters.publish(|| {
            let sources = self.control.sources.iter().map(Source::stats);
            let (discarded, lost) =
                sources.fold((0, 0), |sum, it| (sum.0 + it.discarded, sum.1 + it.lost_leases));
            let state = self.lock();
            let (report, crew) = (state.report.clone(), &state.crew);
            let busy = if state.phase.ended { 0 } else { crew.busy };
            let totals = [
                report.received,
                report.succeeded,
                report.failed,
                report.released,
                report.retried,
                report.ack_failures,
                report.lost_leases + lost,
                discarded,
            ];
            (totals, [state.unsettled, state.budget.total, busy, crew.concurrency])
        });
    }

    pub(super) fn report_stall(&self) {
        let Stats { name: pipeline, stalled, in_flight, since_progress, .. } = self.observe();
        if let Some(step) = stalled {
            tracing::warn!(pipeline, %step, in_flight, ?since_progress, "pipeline is stalled");
        }
    }
}

impl<T, U> State<T, U> {
    fn status(&self) -> Status {
        let phase = &self.phase;
        match () {
            () if phase.closed && phase.failure.is_some() => Status::Failed,
            () if phase.closed => Status::Finished,
            () if phase.stopping || phase.input_done => Status::Draining,
            () if phase.paused => Status::Paused,
            () => Status::Running,
        }
    }

    /// The step that holds the most messages. Those in open batches wait for input, not for a step.
    fn heaviest(&self, config: &Config) -> Option<Step> {
        let first = if self.throttled { Step::RateLimit } else { Step::Processors };
        let batchers = config.batchers.iter().zip(&self.trays).map(|(config, tray)| {
            (tray.held.saturating_sub(tray.open), Step::Batcher(config.name.to_string()))
        });
        let steps = [(self.processing, first)].into_iter().chain(batchers);
        let (held, step) =
            steps.chain([(self.settling, Step::Acknowledger)]).max_by_key(|s| s.0)?;
        (held > 0 && !self.phase.ended).then_some(step)
    }

    /// Work piles up in front of the slowest step. If it does nowhere, the source is the slowest.
    fn bottleneck(&self, config: &Config) -> Step {
        let mostly = |used: usize, of: usize| used >= of - of / 4;
        let heaviest = self.heaviest(config).filter(|_| mostly(self.unsettled, self.budget.total));
        let saturated = self.crew.busy >= self.crew.concurrency
            || mostly(self.processing, self.budget.processors);
        match heaviest {
            _ if self.phase.ended => Step::Source,
            _ if self.throttled => Step::RateLimit,
            Some(step) => step,
            None if saturated => Step::Processors,
            None => Step::Source,
        }
    }
}

use crate::{
    Stats, Status,
    engine::meters::{Gauge, Meters},
};

/// The gauges that follow a pipeline's stats. Dropping them shows that it has ended.
pub(super) struct Gauges {
    ready: Gauge,
    failing: Gauge,
    kept: Gauge,
    oldest: Gauge,
    /// By source: whether it is up, and its lag.
    sources: Vec<[Gauge; 2]>,
}

impl Gauges {
    pub(super) fn new(meters: &Meters, stats: &Stats) -> Self {
        let of_source = |name: &str| {
            let meters = meters.with("source", name);
            [
                meters
                    .gauge("stage_source_up", "0 while the source starts, recovers or has failed"),
                meters.gauge("stage_source_lag", "Offsets that a log's source has yet to finish"),
            ]
        };
        Self {
            ready: meters.gauge("stage_ready", "1 while the pipeline is ready"),
            failing: meters.gauge("stage_messages_failing", "Messages that await another try"),
            kept: meters.gauge("stage_messages_kept", "Messages that no dead-letter place takes"),
            oldest: meters
                .gauge("stage_oldest_unsettled_seconds", "Age of the oldest message in flight"),
            sources: stats.sources.iter().map(|source| of_source(&source.name)).collect(),
        }
    }

    pub(super) fn set(&self, stats: &Stats) {
        self.ready.set(f64::from(stats.health().ready));
        self.failing.set(stats.failing as f64);
        self.kept.set(stats.kept as f64);
        self.oldest.set(stats.oldest_unsettled.unwrap_or_default().as_secs_f64());
        for ([up, lag], source) in self.sources.iter().zip(&stats.sources) {
            up.set(f64::from(!matches!(
                source.status,
                Status::Starting | Status::Recovering | Status::Failed
            )));
            lag.set(source.partitions.iter().filter_map(|it| it.lag).sum::<u64>() as f64);
        }
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        let own = [&self.ready, &self.failing, &self.kept, &self.oldest];
        own.into_iter()
            .chain(self.sources.iter().map(|[up, _]| up))
            .for_each(|gauge| gauge.set(0.0));
    }
}

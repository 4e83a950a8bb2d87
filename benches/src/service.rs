//! What a service's process has besides its pipeline.

use metrics_exporter_prometheus::PrometheusBuilder;
use std::{io, thread, time::Duration};
use tracing_subscriber::filter::LevelFilter;

/// How often the Prometheus exporter tidies up by default.
const UPKEEP: Duration = Duration::from_secs(5);

/// Installs a log subscriber at INFO that writes to a sink, and the Prometheus recorder.
pub fn install_subscriber_and_recorder() {
    tracing_subscriber::fmt().with_max_level(LevelFilter::INFO).with_writer(io::sink).init();
    let recorder = PrometheusBuilder::new().install_recorder().expect("it is the only recorder");
    thread::spawn(move || {
        loop {
            thread::sleep(UPKEEP);
            recorder.run_upkeep();
        }
    });
}

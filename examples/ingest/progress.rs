use stage_broadway::{Pipeline, PipelineError, Report};
use std::{
    io::{IsTerminal, stderr},
    time::Duration,
};

/// Waits for the pipeline to end. On a terminal, it keeps a line of progress up to date meanwhile.
pub async fn show_until_done<T>(pipeline: &Pipeline<T>) -> Result<Report, PipelineError> {
    if !stderr().is_terminal() {
        return pipeline.join().await;
    }
    loop {
        let ended = tokio::time::timeout(Duration::from_millis(100), pipeline.join()).await;
        eprint!("\r\x1b[K");
        if let Ok(result) = ended {
            return result;
        }
        let stats = pipeline.stats();
        eprint!(
            "{} lines, {} rejected; slowest step: {}",
            stats.received, stats.failed, stats.bottleneck
        );
    }
}

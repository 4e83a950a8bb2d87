use stage_broadway::{Pipeline, PipelineError, Report};
use std::{
    io::{IsTerminal, Write, stderr},
    time::{Duration, Instant},
};

/// Waits for the pipeline to end. On a terminal, it keeps a line of progress up to date meanwhile.
/// `fraction` gives how much of the input has been read, if that is known.
pub async fn show_until_done<T>(
    pipeline: &Pipeline<T>,
    fraction: impl Fn() -> Option<f64>,
) -> Result<Report, PipelineError> {
    if !stderr().is_terminal() {
        return pipeline.join().await;
    }
    let began = Instant::now();
    loop {
        let ended = tokio::time::timeout(Duration::from_millis(100), pipeline.join()).await;
        let _ = write!(stderr(), "\r\x1b[K");
        if let Ok(result) = ended {
            return result;
        }
        let stats = pipeline.stats();
        let pace = pace(stats.received, began.elapsed(), fraction());
        let line = format!("{pace}, {} rejected; slowest step: {}", stats.failed, stats.bottleneck);
        // Wrapping is off meanwhile, since only the last row of a wrapped line would be erased.
        let _ = write!(stderr(), "\x1b[?7l{line}\x1b[?7h");
    }
}

pub fn pace(lines: u64, elapsed: Duration, fraction: Option<f64>) -> String {
    let seconds = elapsed.as_secs_f64().max(0.001);
    let rate = format!("{lines} lines, {:.0} a second", lines as f64 / seconds);
    // A log can grow while it is read.
    let Some(done) = fraction.filter(|it| *it > 0.0).map(|it| it.min(1.0)) else { return rate };
    let left = (seconds * (1.0 - done) / done).ceil() as u64;
    format!("{}%, {}:{:02} left, {rate}", (done * 100.0) as u8, left / 60, left % 60)
}

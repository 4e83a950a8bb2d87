use crate::Failure;
use serde::Serialize;
use std::{error::Error, fmt, sync::Arc};

/// What became of a pipeline's messages. `succeeded + failed + released` is `received`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Messages taken from the sources, or pushed in. A redelivery counts again.
    pub received: u64,
    /// Messages that were handled.
    pub succeeded: u64,
    /// Messages whose last try failed.
    pub failed: u64,
    /// Messages handed back through no fault of theirs, or whose lease was lost before they ran.
    pub released: u64,
    /// Tries after the first in steps and batchers, with those of messages that have waited there.
    pub retried: u64,
    /// Messages whose source could not be told. It will probably deliver them again.
    pub ack_failures: u64,
    /// Messages that were received, and that their source took back before they were settled.
    pub lost_leases: u64,
    /// The shutdown ran into its deadline, and what was still running was cancelled.
    pub deadline_reached: bool,
}

/// A pipeline could not start, or was stopped by a failure.
#[derive(Clone, Debug)]
pub struct PipelineError {
    pipeline: Arc<str>,
    cause: Failure,
    report: Report,
}

impl PipelineError {
    pub(crate) fn new(pipeline: &Arc<str>, cause: impl Into<Failure>, report: Report) -> Self {
        Self { pipeline: pipeline.clone(), cause: cause.into(), report }
    }

    /// The pipeline's name.
    pub fn pipeline(&self) -> &str {
        &self.pipeline
    }

    /// What went wrong. It holds a [`SettingError`](crate::SettingError) for a bad setting, and a
    /// [`StageError`](crate::StageError) for a source that failed.
    pub fn failure(&self) -> &Failure {
        &self.cause
    }

    /// What became of the messages that were received until then.
    pub fn report(&self) -> &Report {
        &self.report
    }
}

impl fmt::Display for PipelineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pipeline `{}` failed: {}", self.pipeline, self.cause)
    }
}

impl Error for PipelineError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.cause.as_error())
    }
}

use serde::Serialize;
use std::{
    fmt,
    time::{Duration, SystemTime},
};

/// One of a pipeline's [recent failures](crate::Pipeline::recent_failures). It holds no payload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FailureRecord {
    /// When it happened. Serialized as RFC 3339.
    #[serde(with = "humantime_serde")]
    pub at: SystemTime,
    /// The name of the step or batcher.
    pub step: String,
    /// The failure's text.
    pub error: String,
    /// The message's [origin](crate::Message::origin). If its source has no name for it, this is
    /// its token or its number in the pipeline. For a retried batch, it is that of the first item.
    pub origin: String,
    /// Which try this was in that step or batcher, counted from 1.
    pub attempt: u32,
    /// How often the message had been [delivered](crate::Message::deliveries).
    pub deliveries: u32,
    /// What was done.
    pub action: Disposition,
    /// How long until the message is tried again, if it is. Serialized in seconds.
    #[serde(serialize_with = "crate::stats::optional_seconds")]
    pub delay: Option<Duration>,
}

/// What a pipeline has done about a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Disposition {
    /// The step or batcher tries again, by its `retry` or its circuit breaker.
    Retried,
    /// The message is delivered again, by its source or from its place in the pipeline.
    Requeued,
    /// It is given up, but no dead-letter place takes it. It is tried at the longest delay.
    Kept,
    /// It goes to the dead-letter place.
    DeadLettered,
    /// It is rejected as `on_failure` says, although its source may only discard it.
    Rejected,
    /// It is acknowledged, as `on_failure` or a [skip](crate::Pipeline::skip) says.
    Skipped,
    /// It has no source, and there is no dead-letter place.
    Dropped,
}

impl fmt::Display for Disposition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Retried => "retried",
            Self::Requeued => "requeued",
            Self::Kept => "kept",
            Self::DeadLettered => "dead-lettered",
            Self::Rejected => "rejected",
            Self::Skipped => "skipped",
            Self::Dropped => "dropped",
        })
    }
}

impl fmt::Display for FailureRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { origin, error, attempt, deliveries, action, .. } = self;
        write!(f, "{origin}: {error} (attempt {attempt}, delivery {deliveries}); {action}")?;
        self.delay.map_or(Ok(()), |delay| write!(f, ", next try in {delay:.1?}"))
    }
}

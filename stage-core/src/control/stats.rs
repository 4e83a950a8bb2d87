use serde::{Serialize, Serializer};
use std::time::Duration;

/// What a stage is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// `init` has not returned yet.
    #[default]
    Starting,
    /// Working, or waiting for work.
    Running,
    /// Paused.
    Paused,
    /// Backing off, reconnecting or restarting after an error.
    Recovering,
    /// Delivering its last events.
    Draining,
    /// Ended well.
    Finished,
    /// Ended with a failure.
    Failed,
}

/// A snapshot of a stage.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct StageStats {
    /// The stage's name.
    pub name: String,
    /// What it is doing.
    pub status: Status,
    /// The latest error, even if it has recovered.
    pub last_error: Option<String>,
    /// Events that it has received.
    pub received: u64,
    /// Events that it has emitted, or that were pushed into it.
    pub emitted: u64,
    /// Events that were shed, lost to a panic in `map`, or left over at its end.
    pub discarded: u64,
    /// Messages that their source took back before the stage had emitted them.
    pub lost_leases: u64,
    /// Events waiting for demand.
    pub buffered: usize,
    /// Events that subscribers are waiting for.
    pub demand: usize,
    /// How many subscribers it has.
    pub subscribers: usize,
    /// How often it was restarted.
    pub restarts: u64,
    /// For a source that reads partitions of a log, those that it has now.
    pub partitions: Vec<PartitionStats>,
}

/// How far a source is with one partition of a log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PartitionStats {
    /// The topic, or the path of a followed file.
    pub topic: String,
    /// The partition's number in that. A file is partition 0.
    pub partition: i32,
    /// Every record before this offset is finished. `None` until the source knows where it begins.
    pub offset: Option<i64>,
    /// How many offsets lie between that and the partition's end, once both are known.
    pub lag: Option<u64>,
    /// How long ago the oldest record that is still unfinished was read. Serialized in seconds.
    #[serde(serialize_with = "seconds")]
    pub oldest_unsettled: Option<Duration>,
    /// Nothing more is read until the record at `offset` is finished.
    pub blocked: bool,
}

fn seconds<S: Serializer>(duration: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
    duration.as_ref().map(Duration::as_secs_f64).serialize(to)
}

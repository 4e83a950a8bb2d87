use serde::Serialize;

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
}

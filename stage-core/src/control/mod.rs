//! What handles share with a stage's task, whatever its types: requests one way, status the other.

mod notices;
mod share;
mod shared;
mod stats;

pub(crate) use notices::Notice;
pub use share::Share;
pub(crate) use shared::Control;
pub use stats::{PartitionStats, StageStats, Status};

//! What handles share with a stage's task, whatever its types: requests one way, status the other.

mod share;
mod shared;
mod stats;

pub use share::Share;
pub(crate) use shared::{Control, Notice};
pub use stats::{PartitionStats, StageStats, Status};

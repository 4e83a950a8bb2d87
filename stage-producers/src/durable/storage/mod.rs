//! A queue's files, and transactions on them.

// `open` takes the `lock`, checks the database and makes the `files`. The `store` commits to them,
// and keeps a `reserve` of disk space by their `usage`. Between commits it can `shrink` them, or
// make a `backup`. What goes wrong is a `fault`.

mod backup;
mod fault;
mod files;
mod lock;
mod open;
mod reserve;
mod shrink;
mod store;
mod usage;

pub(super) use backup::Backup;
pub(super) use fault::Fault;
pub(super) use open::{Database, open};
pub(super) use store::Store;

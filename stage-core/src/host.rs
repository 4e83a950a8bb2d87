//! For code that hosts producers and settles their messages in bulk, as `stage-broadway` does.
//!
//! It is no part of the public API, and may change in any release. `stage-broadway` depends on the
//! exact version of this crate.
//!
//! | A host | With |
//! |---|---|
//! | starts a producer as a part of itself | [`Embedding`], [`Share`], [`cut_off`] |
//! | asks it for events, and takes them in groups | [`Inbox`], [`losses`] |
//! | reads and keeps notes on a message | [`Receipt`] |
//! | splits a message, and hears of its parts | [`Receipt::part`], [`Wholes`], [`PartEnd`] |
//! | tells the sources, round after round | [`BulkSettlement`], [`Tally`] |
//! | runs the user's code as a stage does | [`catch_sync`], [`requeue_task`], [`after`], [`LogLimit`] |

pub use crate::{
    clock::after,
    control::Share,
    isolate::catch_sync,
    log_limit::LogLimit,
    message::{BulkSettlement, PartEnd, Receipt, Tally, Wholes},
    outlet::Inbox,
    stage::Embedding,
    waker::requeue_task,
};

/// How many events a stage has discarded, and how many leases it has lost.
///
/// [`Outlet::stats`](crate::Outlet::stats) has both too. This takes no lock.
pub fn losses<T>(stage: &crate::Outlet<T>) -> (u64, u64) {
    stage.hub.control.losses()
}

/// Stops a stage as if its `shutdown_timeout` had just passed.
pub fn cut_off<T>(stage: &crate::Outlet<T>) {
    stage.hub.control.cut_off();
}

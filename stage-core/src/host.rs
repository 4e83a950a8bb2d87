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
//! | decides what follows a failure | [`SourcePolicy`], [`Jitter`], [`Locator`] |
//! | splits a message, and hears of its parts | [`Receipt::part`], [`Wholes`], [`PartEnd`] |
//! | tells the sources, round after round | [`BulkSettlement`], [`Tally`] |
//! | runs the user's code as a stage does | [`catch_sync`], [`requeue_task`], [`after`], [`LogLimit`] |

pub use crate::{
    clock::after,
    control::Share,
    isolate::catch_sync,
    log_limit::LogLimit,
    message::{BulkSettlement, Locator, PartEnd, Receipt, SourcePolicy, Tally, Wholes},
    outlet::Inbox,
    policy::Jitter,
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

/// Has `waker` woken whenever a stage's status, its partitions or its being exhausted change.
pub fn watch<T>(stage: &crate::Outlet<T>, waker: std::task::Waker) {
    stage.hub.control.add_watcher(waker);
}

/// What a stage has said with [`set_exhausted`](crate::StageContext::set_exhausted).
pub fn is_exhausted<T>(stage: &crate::Outlet<T>) -> bool {
    stage.hub.control.is_exhausted()
}

/// The mean of what a stage has [reported](crate::StageContext::report_message_size), or 0.
pub fn message_size<T>(stage: &crate::Outlet<T>) -> usize {
    stage.hub.control.message_size()
}

/// Sets a stage's [`waiting_share`](crate::StageContext::waiting_share).
pub fn set_waiting_share<T>(stage: &crate::Outlet<T>, count: usize) {
    let share = &stage.hub.control.waiting_share;
    share.send_if_modified(|own| std::mem::replace(own, count) != count);
}

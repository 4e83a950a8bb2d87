use super::changes::Changes;
use crate::{Failure, FailureKind, StageError};
use parking_lot::Mutex;
use std::{
    fmt,
    sync::atomic::{AtomicU8, Ordering::SeqCst},
};
use tokio::sync::watch;

/// How a handle or any part asks the pipeline to stop, and why.
#[derive(Default)]
pub(super) struct Stop {
    requested: watch::Sender<bool>,
    cause: Mutex<Cause>,
    halt: AtomicU8,
    changes: Changes,
}

/// Which handlers start no more, in a stop that does not drain. Their messages are released.
#[derive(Clone, Copy)]
pub(super) enum Halt {
    Steps = 1,
    All = 2,
}

/// The failure of a handler that can handle no message any more, through no fault of any.
#[derive(Debug)]
pub(super) struct Fatal(pub(super) Failure);

impl fmt::Display for Fatal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Fatal {}

#[derive(Clone, Default)]
pub(super) struct Cause {
    pub(super) failure: Option<Failure>,
    pub(super) deadline_reached: bool,
}

impl Stop {
    pub(super) fn request(&self) {
        self.requested.send_replace(true);
    }

    pub(super) async fn requested(&self) {
        let _ = self.requested.subscribe().wait_for(|&requested| requested).await;
    }

    /// Requests a stop, with `failure` as the pipeline's result unless it has failed already.
    pub(super) fn fail(&self, failure: Failure) {
        self.cause.lock().failure.get_or_insert(failure);
        self.request();
    }

    /// Requests a stop in which these handlers start no more.
    pub(super) fn halt(&self, halt: Halt) {
        self.request();
        if self.halt.fetch_max(halt as u8, SeqCst) < halt as u8 {
            self.changes.announce();
        }
    }

    #[inline]
    pub(super) fn halts(&self, halt: Halt) -> bool {
        self.halt.load(SeqCst) >= halt as u8
    }

    #[inline]
    pub(super) fn changes(&self) -> &Changes {
        &self.changes
    }

    /// Halts the pipeline if `failure` is [`Fatal`], and says whether it was. `name` adds to the
    /// cause where it has happened.
    pub(super) fn is_fatal(
        &self,
        failure: &Failure,
        name: impl FnOnce(Failure) -> Failure,
    ) -> bool {
        let Some(Fatal(cause)) = failure.downcast_ref() else { return false };
        self.fail(name(cause.clone()));
        self.halt(Halt::All);
        true
    }

    /// A source that the pipeline's own deadline has cut off is not the cause of its ending.
    pub(super) fn source_failed(&self, error: StageError) {
        if *self.requested.borrow() && error.failure().kind() == FailureKind::Timeout {
            self.reach_deadline();
        } else {
            self.fail(error.into());
        }
    }

    pub(super) fn reach_deadline(&self) {
        self.cause.lock().deadline_reached = true;
    }

    pub(super) fn cause(&self) -> Cause {
        self.cause.lock().clone()
    }
}

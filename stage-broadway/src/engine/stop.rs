use crate::{Failure, FailureKind, StageError};
use parking_lot::Mutex;
use tokio::sync::watch;

/// How a handle or any part asks the pipeline to stop, and why.
#[derive(Default)]
pub(super) struct Stop {
    requested: watch::Sender<bool>,
    cause: Mutex<Cause>,
}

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

use super::changes::Changes;
use crate::{Failure, FailureKind, Outcome, StageError};
use parking_lot::Mutex;
use std::{
    fmt,
    sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst},
};
use tokio::{sync::watch, time::Instant};

/// How a handle or any part asks the pipeline to stop, and why.
#[derive(Default)]
pub(crate) struct Stop {
    requested: watch::Sender<bool>,
    aborted: watch::Sender<bool>,
    cause: Mutex<Cause>,
    deadline: Mutex<Option<Instant>>,
    /// Messages no longer wait for a circuit breaker.
    impatient: AtomicBool,

    /// 0 for none.
    failure_limit: u64,
    halt: AtomicU8,
    changes: Changes,
}

/// Which handlers start no more, in a stop that does not drain. Their messages are released.
#[derive(Clone, Copy)]
pub(crate) enum Halt {
    Steps = 1,
    All = 2,
}

/// The failure of a handler that can handle no message any more, through no fault of any.
#[derive(Debug)]
pub(crate) struct Fatal(pub(crate) Failure);

impl fmt::Display for Fatal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Fatal {}

#[derive(Clone, Default)]
pub(crate) struct Cause {
    pub(crate) failure: Option<Failure>,
    pub(crate) deadline_reached: bool,
}

/// Noted on a message in place of a failure, to have it concluded when a worker comes to it.
#[derive(Debug)]
pub(crate) struct Concluded(pub(crate) Outcome);

impl fmt::Display for Concluded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "its outcome is {:?}", self.0)
    }
}

impl std::error::Error for Concluded {}

/// The failure of a message that starts at the first step again. Its source hears nothing of it.
#[derive(Debug)]
pub(crate) struct Restart;

impl Restart {
    pub(crate) fn is(outcome: &Outcome) -> bool {
        outcome.failure().is_some_and(|failure| failure.downcast_ref::<Self>().is_some())
    }
}

impl fmt::Display for Restart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it starts again")
    }
}

impl std::error::Error for Restart {}

#[derive(Debug)]
struct TooManyFailures(u64, Failure);

impl fmt::Display for TooManyFailures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(limit, last) = self;
        write!(f, "{limit} messages in a row failed (`max_consecutive_failures`), the last: {last}")
    }
}

impl std::error::Error for TooManyFailures {}

impl Stop {
    pub(crate) fn new(failure_limit: u64) -> Self {
        Self { failure_limit, ..Self::default() }
    }

    /// Halts the pipeline if so many failures in a row are too many.
    pub(crate) fn check_failures_in_a_row(&self, count: u64, last: &Failure) {
        if count == self.failure_limit {
            self.fail(TooManyFailures(self.failure_limit, last.clone()).into());
            self.halt(Halt::All);
        }
    }

    /// Has the deadline come now.
    pub(crate) fn abort(&self) {
        self.aborted.send_replace(true);
        self.halt(Halt::All);
    }

    pub(crate) async fn aborted(&self) {
        let _ = self.aborted.subscribe().wait_for(|&aborted| aborted).await;
    }

    pub(crate) fn set_deadline(&self, deadline: Instant) {
        *self.deadline.lock() = Some(deadline);
        self.changes.announce_urgent();
    }

    /// Whether a stop is under way that will have ended by then.
    pub(crate) fn ends_before(&self, due: Instant) -> bool {
        self.cuts_short(due, false)
    }

    /// Whether a message stops waiting for its next try at `due`. One that waits for a new delivery
    /// goes back to its source as soon as a stop begins.
    pub(crate) fn cuts_short(&self, due: Instant, is_redelivery: bool) -> bool {
        self.deadline.lock().is_some_and(|deadline| is_redelivery || deadline <= due)
    }

    pub(crate) fn lose_patience(&self) {
        self.impatient.store(true, SeqCst);
        self.changes.announce_urgent();
    }

    pub(crate) fn is_impatient(&self) -> bool {
        self.impatient.load(SeqCst) || self.halts(Halt::All)
    }

    pub(crate) fn request(&self) {
        self.requested.send_replace(true);
    }

    pub(crate) fn is_requested(&self) -> bool {
        *self.requested.borrow()
    }

    pub(crate) async fn requested(&self) {
        let _ = self.requested.subscribe().wait_for(|&requested| requested).await;
    }

    /// Requests a stop, with `failure` as the pipeline's result unless it has failed already.
    pub(crate) fn fail(&self, failure: Failure) {
        self.cause.lock().failure.get_or_insert(failure);
        self.request();
    }

    /// Requests a stop in which these handlers start no more.
    pub(crate) fn halt(&self, halt: Halt) {
        self.request();
        if self.halt.fetch_max(halt as u8, SeqCst) < halt as u8 {
            self.changes.announce_urgent();
        }
    }

    #[inline]
    pub(crate) fn halts(&self, halt: Halt) -> bool {
        self.halt.load(SeqCst) >= halt as u8
    }

    #[inline]
    pub(crate) fn changes(&self) -> &Changes {
        &self.changes
    }

    /// Halts the pipeline if `failure` is [`Fatal`], and says whether it was. `name` adds to the
    /// cause where it has happened.
    pub(crate) fn is_fatal(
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
    pub(crate) fn source_failed(&self, error: StageError) {
        if self.is_requested() && error.failure().kind() == FailureKind::Timeout {
            self.reach_deadline();
        } else {
            self.fail(error.into());
        }
    }

    pub(crate) fn reach_deadline(&self) {
        self.cause.lock().deadline_reached = true;
    }

    pub(crate) fn cause(&self) -> Cause {
        self.cause.lock().clone()
    }
}

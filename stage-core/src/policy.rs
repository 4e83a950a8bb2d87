use crate::{Action, Backoff, Failure, SettingError};
use std::{fmt, time::Duration};

const REQUEUE_MIN: Duration = Duration::from_secs(1);
const REQUEUE_MAX: Duration = Duration::from_secs(60);

/// What becomes of a source's messages when they fail. Every source has these settings, under these
/// names.
///
/// ```
/// use stage_core::FailurePolicy;
/// use std::time::Duration;
///
/// let policy = FailurePolicy::new().requeue_max(Duration::from_secs(600)).max_failures(20);
/// assert!(policy.check().is_ok());
/// ```
///
/// | The failure | By default, the message |
/// |---|---|
/// | is transient | comes again after a growing delay, or after the delay that the failure names |
/// | is permanent | goes to the dead-letter place |
/// | is the tenth in a pipeline while other messages succeed | goes there too |
/// | calls for a dead-letter place, and there is none | is kept, and comes again at the longest delay |
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct FailurePolicy {
    requeue_min: Option<Duration>,
    requeue_max: Option<Duration>,
    pub(crate) max_failures: u32,
    pub(crate) give_up_after: Duration,
    pub(crate) on_failure: Option<Action>,
    pub(crate) has_dead_letters: bool,
    pub(crate) limits_deliveries: bool,
}

impl FailurePolicy {
    /// The default policy.
    pub const fn new() -> Self {
        Self {
            requeue_min: None,
            requeue_max: None,
            max_failures: 10,
            give_up_after: Duration::from_secs(86_400),
            on_failure: None,
            has_dead_letters: true,
            limits_deliveries: false,
        }
    }

    /// The delay after a message's first failure. 1 s by default.
    ///
    /// It doubles with each further one. Each delay is shortened at random by up to half.
    pub const fn requeue_min(mut self, delay: Duration) -> Self {
        self.requeue_min = Some(delay);
        self
    }

    /// The longest such delay. 1 minute by default.
    pub const fn requeue_max(mut self, delay: Duration) -> Self {
        self.requeue_max = Some(delay);
        self
    }

    /// A pipeline gives a message up when it has failed this often while others succeed, and few
    /// others fail. 10 by default.
    pub const fn max_failures(mut self, count: u32) -> Self {
        self.max_failures = count;
        self
    }

    /// A pipeline gives a message up when it has failed for this long while others succeed, however
    /// many others fail. 1 day by default.
    pub const fn give_up_after(mut self, time: Duration) -> Self {
        self.give_up_after = time;
        self
    }

    /// Does this with every message that fails, whatever the failure. `Requeue` has the growing
    /// delay.
    pub const fn on_failure(mut self, action: Action) -> Self {
        self.on_failure = Some(action);
        self
    }

    /// Whether the source keeps what is [rejected](crate::Acknowledger::reject). True by default.
    ///
    /// Say false if a reject might only discard the message. The policy then never rejects.
    pub const fn has_dead_letters(mut self, has: bool) -> Self {
        self.has_dead_letters = has;
        self
    }

    /// Whether the source may drop a message that it has delivered too often. False by default.
    ///
    /// If so, a pipeline does not requeue a failing message, but holds it until its next try. The
    /// source must renew its lease meanwhile. That try may begin at the first step again, so if a
    /// handler could change the data, call [`keep_originals`](crate::Acker::keep_originals).
    pub const fn limits_deliveries(mut self, limits: bool) -> Self {
        self.limits_deliveries = limits;
        self
    }

    /// Checks that the numbers are usable.
    pub fn check(&self) -> Result<(), SettingError> {
        SettingError::check_count("max_failures", self.max_failures as usize, u32::MAX as usize)?;
        SettingError::check_duration("give_up_after", self.give_up_after)?;
        self.backoff().check("requeue_min")
    }

    /// If only one bound is set, the default of the other gives way to it.
    fn backoff(&self) -> Backoff {
        let min =
            self.requeue_min.unwrap_or(REQUEUE_MIN.min(self.requeue_max.unwrap_or(REQUEUE_MAX)));
        Backoff::exponential(min, self.requeue_max.unwrap_or(REQUEUE_MAX.max(min)))
    }

    /// The delay after so many failures, counted from 1.
    pub(crate) fn delay(&self, failures: u32, jitter: Jitter) -> Duration {
        let delay = self.backoff().delay(failures).unwrap_or_default();
        delay - (delay / 2).mul_f64(jitter.0)
    }

    /// What is done about a failure, with `explicit` in place of [`on_failure`](Self::on_failure)
    /// if it is set. A plain `Requeue` stands for the growing delay.
    pub(crate) fn action(
        &self,
        explicit: Option<Action>,
        failure: &Failure,
        is_redelivered: bool,
        jitter: Jitter,
    ) -> Action {
        let again = failure.retry_delay().map_or(Action::Requeue, Action::RequeueAfter);
        match explicit.or(self.on_failure) {
            _ if failure.is_snooze() => again,
            Some(Action::RequeueOnce) if is_redelivered => Action::Reject,
            Some(Action::Requeue | Action::RequeueOnce) => again,
            Some(action) => action,
            None if !failure.is_permanent() => again,
            None if self.has_dead_letters => Action::Reject,
            None => Action::RequeueAfter(self.delay(u32::MAX, jitter)),
        }
    }
}

/// Shows the delays in force.
impl fmt::Debug for FailurePolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FailurePolicy")
            .field("requeue_min", &self.backoff().min_delay())
            .field("requeue_max", &self.backoff().max_delay())
            .field("max_failures", &self.max_failures)
            .field("give_up_after", &self.give_up_after)
            .field("on_failure", &self.on_failure)
            .field("has_dead_letters", &self.has_dead_letters)
            .field("limits_deliveries", &self.limits_deliveries)
            .finish()
    }
}

impl Default for FailurePolicy {
    fn default() -> Self {
        Self::new()
    }
}

/// By how much delays are shortened. Messages that share one come again together.
#[derive(Clone, Copy, Debug)]
pub struct Jitter(f64);

impl Jitter {
    /// A new draw.
    pub fn random() -> Self {
        Self(fastrand::f64())
    }
}

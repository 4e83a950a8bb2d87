//! What the options of the broker producers have in common.

use stage_core::{Action, Backoff, BackoffKind, FailurePolicy, SettingError};
use std::time::Duration;

/// Declares a method for each optional field, which sets it.
macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $name: $type) -> Self {
            self.$name = Some($name.into());
            self
        }
    )*};
}
pub(crate) use setters;

/// Builds `Self` from `base` and `over`. Each optional field that is listed comes from `over` if
/// that sets it. Fields with a rule of their own follow a `;`, with their values.
macro_rules! merged {
    ($base:ident, $over:ident: $($field:ident)* $(; $($other:ident: $value:expr,)*)?) => {
        Self { $($field: $over.$field.or($base.$field),)* $($($other: $value,)*)? }
    };
}
pub(crate) use merged;

/// The back-off that the three `backoff_*` options describe.
pub(crate) fn backoff(
    kind: Option<BackoffKind>,
    min: Option<Duration>,
    max: Option<Duration>,
) -> Result<Backoff, SettingError> {
    let (usual_min, usual_max) = (Duration::from_secs(1), Duration::from_secs(30));
    let min = min.unwrap_or(max.map_or(usual_min, |max| max.min(usual_min)));
    let backoff = Backoff::new(kind.unwrap_or_default(), min, max.unwrap_or(usual_max.max(min)));
    backoff.check("backoff_min").map(|()| backoff)
}

/// The same back-off, for what must be tried again even if the user has chosen `Stop`.
pub(crate) fn endless(backoff: Backoff) -> Backoff {
    match backoff.kind() {
        BackoffKind::Stop => Backoff::exponential(Duration::from_secs(1), Duration::from_secs(30)),
        _ => backoff,
    }
}

/// The policy that the options of these names describe, checked.
pub(crate) fn failure_policy(
    (requeue_min, requeue_max): (Option<Duration>, Option<Duration>),
    (max_failures, give_up_after): (Option<u32>, Option<Duration>),
    on_failure: Option<Action>,
) -> Result<FailurePolicy, SettingError> {
    let mut policy = FailurePolicy::new();
    policy = requeue_min.map_or(policy, |it| policy.requeue_min(it));
    policy = requeue_max.map_or(policy, |it| policy.requeue_max(it));
    policy = max_failures.map_or(policy, |it| policy.max_failures(it));
    policy = give_up_after.map_or(policy, |it| policy.give_up_after(it));
    policy = on_failure.map_or(policy, |it| policy.on_failure(it));
    policy.check().map(|()| policy)
}

/// Checks that a duration is whole seconds, from `min` to `max`, as brokers count them.
pub(crate) fn seconds(
    setting: &str,
    value: Duration,
    min: u16,
    max: u16,
) -> Result<u16, SettingError> {
    let whole = u16::try_from(value.as_secs()).ok().filter(|_| value.subsec_nanos() == 0);
    whole.filter(|seconds| (min..=max).contains(seconds)).ok_or_else(|| {
        SettingError::new(setting, format!("is {value:?}; set whole seconds, from {min} to {max}"))
    })
}

/// Text that may hold a password.
#[derive(Clone, PartialEq, serde::Deserialize)]
#[serde(transparent)]
pub(crate) struct Secret(pub(crate) String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<hidden>")
    }
}

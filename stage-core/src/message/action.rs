use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What to tell a source about a message that succeeded or failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// It is done with: remove it.
    Ack,
    /// It cannot be handled: dead-letter or remove it.
    Reject,
    /// Deliver it again, after a delay that grows each time.
    Requeue,
    /// Deliver it again, unless it is a redelivery: then reject it.
    RequeueOnce,
    /// Deliver it again after the delay.
    RequeueAfter(#[serde(with = "humantime_serde")] Duration),
}

/// The method of an acknowledger that an action comes down to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    Ack,
    Reject,
    Requeue(Duration),
    /// A requeue of a message whose deliveries are not counted. Its source's streak gives the delay.
    RequeueUncounted,
    /// A requeue of a message that was dropped, with its delay if its deliveries are counted.
    Dropped(Option<Duration>),
    Release,
    /// The lease is lost: the token is dropped and the source hears nothing.
    Forget,
}

impl Action {
    /// Packs the action so that it fits an atomic. Delays are cut at five centuries.
    pub(super) fn to_bits(self) -> u64 {
        match self {
            Self::Ack => 0,
            Self::Reject => 1,
            Self::Requeue => 2,
            Self::RequeueOnce => 3,
            Self::RequeueAfter(delay) => u64::try_from(delay.as_nanos() + 4).unwrap_or(u64::MAX),
        }
    }

    #[inline]
    pub(super) fn from_bits(bits: u64) -> Self {
        match bits {
            0 => Self::Ack,
            1 => Self::Reject,
            2 => Self::Requeue,
            3 => Self::RequeueOnce,
            nanos => Self::RequeueAfter(Duration::from_nanos(nanos - 4)),
        }
    }
}

impl Call {
    #[inline]
    pub(super) fn goes_back(self) -> bool {
        !matches!(self, Self::Ack | Self::Reject)
    }
}

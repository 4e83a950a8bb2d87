use crate::{Backoff, SettingError};
use serde::{Deserialize, Serialize};
use std::{collections::VecDeque, time::Duration};
use tokio::time::Instant;

/// How often, and how soon, something that failed is started again.
///
/// The default is 3 times in 5 s, with the default [`Backoff`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Restart {
    max: u32,
    #[serde(with = "humantime_serde")]
    within: Duration,
    backoff: Backoff,
}

impl Restart {
    /// At most `max` restarts `within` any span of that length. The failure after that is final.
    pub fn limit(max: u32, within: Duration) -> Self {
        Self { max, within, backoff: Backoff::default() }
    }

    /// No restart.
    pub fn never() -> Self {
        Self { max: 0, ..Self::default() }
    }

    /// The wait before a restart. It grows with the number of recent ones.
    #[must_use]
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    /// The most restarts, the time within which they count, and the back-off.
    #[doc(hidden)]
    pub fn parts(&self) -> (u32, Duration, Backoff) {
        (self.max, self.within, self.backoff)
    }

    /// Checks that the span and the back-off are usable.
    pub fn check(&self) -> Result<(), SettingError> {
        SettingError::check_duration("restart.within", self.within)?;
        self.backoff.check("restart.backoff")
    }

    /// Adds a failure to the `recent` ones, and gives the wait before the restart, if one is due.
    pub(crate) fn admit(&self, recent: &mut VecDeque<Instant>) -> Option<Duration> {
        let now = Instant::now();
        recent.retain(|&failed| now - failed < self.within);
        recent.push_back(now);
        let count = u32::try_from(recent.len()).ok().filter(|&count| count <= self.max)?;
        self.backoff.delay(count)
    }
}

impl Default for Restart {
    fn default() -> Self {
        Self::limit(3, Duration::from_secs(5))
    }
}

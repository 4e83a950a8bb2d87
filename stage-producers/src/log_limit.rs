use stage_core::{RateLimit, RateLimiter};
use std::sync::LazyLock;

/// Keeps a warning that can come in floods to one a second. Each such warning has a static one.
pub(crate) struct LogLimit(LazyLock<RateLimiter>);

impl LogLimit {
    pub(crate) const fn new() -> Self {
        Self(LazyLock::new(|| RateLimiter::new(RateLimit::per_second(1)).unwrap_or_default()))
    }

    /// Whether to log this time.
    pub(crate) fn allows(&self) -> bool {
        self.0.try_acquire(1) == 1
    }
}

use std::time::Duration;
use tokio::time::Instant;

const NEVER: Duration = Duration::from_secs(30 * 365 * 86_400);

/// `start + delay`, without the overflow that a delay such as `Duration::MAX` would cause.
pub fn after(start: Instant, delay: Duration) -> Instant {
    start + delay.min(NEVER)
}

//! Rate limits: the setting, the arithmetic, and a limiter that tasks can wait on.

mod allowance;
mod limit;
mod limiter;

pub use limit::RateLimit;
pub use limiter::RateLimiter;

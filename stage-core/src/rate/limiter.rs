use super::{RateLimit, allowance::Allowance};
use crate::SettingError;
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::{sync::Notify, time::Instant};

/// Hands out permits under a [`RateLimit`] that can change at any time.
///
/// Clones share the limit. It has no task, and a timer only while somebody waits. The default has
/// no limit.
#[derive(Clone, Debug, Default)]
pub struct RateLimiter(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    /// Mirrors `allowance.is_some()`, so that no limit costs no lock.
    limited: AtomicBool,
    allowance: Mutex<Option<Allowance>>,
    changed: Notify,
}

impl RateLimiter {
    /// A limiter that starts with `limit`.
    pub fn new(limit: RateLimit) -> Result<Self, SettingError> {
        let limiter = Self::default();
        limiter.set(limit)?;
        Ok(limiter)
    }

    /// Changes the limit, or lifts it with `None`. Tasks that are waiting see it at once.
    pub fn set(&self, limit: impl Into<Option<RateLimit>>) -> Result<(), SettingError> {
        let limit = limit.into();
        limit.map_or(Ok(()), |limit| limit.check("rate_limit"))?;
        let mut allowance = self.0.allowance.lock();
        match (&mut *allowance, limit) {
            (Some(allowance), Some(limit)) => allowance.change(limit),
            (slot, limit) => *slot = limit.map(|limit| Allowance::new(limit, Instant::now())),
        }
        self.0.limited.store(limit.is_some(), Ordering::Release);
        drop(allowance);
        self.0.changed.notify_waiters();
        Ok(())
    }

    #[inline]
    fn with<R>(&self, f: impl FnOnce(&mut Allowance) -> R) -> Option<R> {
        if !self.0.limited.load(Ordering::Acquire) {
            return None;
        }
        self.0.allowance.lock().as_mut().map(f)
    }

    /// The current limit.
    #[inline]
    pub fn limit(&self) -> Option<RateLimit> {
        self.with(|allowance| allowance.limit())
    }

    /// How many permits could be taken now; `usize::MAX` with no limit.
    #[inline]
    pub fn available(&self) -> usize {
        self.with(|allowance| allowance.available(Instant::now())).unwrap_or(usize::MAX)
    }

    /// Takes up to `max` permits without waiting, and returns how many it got.
    #[inline]
    pub fn try_acquire(&self, max: usize) -> usize {
        self.with(|allowance| allowance.take(max, Instant::now())).unwrap_or(max)
    }

    /// Waits for a permit, takes up to `max`, and returns how many. Cancelling it takes none.
    pub async fn acquire(&self, max: usize) -> usize {
        loop {
            let taken = self.try_acquire(max);
            if taken > 0 || max == 0 {
                return taken;
            }
            self.ready().await;
        }
    }

    /// Waits until a permit is available, without taking it. Cancelling it loses nothing.
    pub async fn ready(&self) {
        loop {
            let changed = self.0.changed.notified();
            let wait = self.with(|allowance| {
                (allowance.available(Instant::now()) == 0).then(|| allowance.next_chance())
            });
            let Some(Some(until)) = wait else { return };
            let _ = tokio::time::timeout_at(until, changed).await;
        }
    }
}

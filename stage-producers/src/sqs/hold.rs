use super::{api::LONGEST_HOLD, courier::Courier};
use crate::log_limit::LogLimit;
use futures::future::join_all;
use stage_core::{Failure, Lease};
use std::{fmt::Display, pin::pin, sync::Arc, time::Duration};
use tokio::{
    sync::{Mutex, MutexGuard, watch},
    time::{Instant, sleep_until, timeout_at},
};

pub(super) type Hider = Courier<(Arc<str>, u16)>;

/// This process's claim on one message.
pub(super) struct Hold {
    pub(super) id: String,
    pub(super) receipt: Arc<str>,
    /// On a FIFO queue, the later messages of its group. SQS hands out no others of the group
    /// while any is in flight, so they are all from the same receive.
    pub(super) behind: Vec<Arc<Hold>>,
    /// Locked while it is on its way to the dead-letter queue, which it may fail to reach.
    pub(super) dead_lettering: Mutex<()>,
    pub(super) lease: Lease,
    /// When the receive was sent. SQS starts its 12 hours no sooner.
    asked: Instant,
    /// Whether the message is still held. Locked during each request about it, so that an
    /// extension can never land after the settling.
    held: Mutex<bool>,
}

impl Hold {
    pub(super) fn new(
        id: String,
        receipt: String,
        asked: Instant,
        behind: Vec<Arc<Self>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            behind,
            dead_lettering: Mutex::new(()),
            receipt: receipt.into(),
            lease: Lease::new(),
            asked,
            held: Mutex::new(true),
        })
    }

    /// Ends the hold. Gives `None` if it had ended already.
    pub(super) async fn end(&self) -> Option<MutexGuard<'_, bool>> {
        let mut held = self.held.lock().await;
        std::mem::take(&mut *held).then_some(held)
    }

    /// How much of `seconds` SQS still allows, less a margin for the request's own way.
    fn allowed(&self, seconds: u16) -> u16 {
        let left = u64::from(LONGEST_HOLD).saturating_sub(self.asked.elapsed().as_secs() + 15);
        seconds.min(left as u16)
    }

    pub(super) async fn hide(&self, hider: &Hider, seconds: u16) -> Result<(), Failure> {
        hider.send(0, || (self.receipt.clone(), self.allowed(seconds))).await
    }

    /// The message will come again, so those behind it must neither start nor be deleted.
    pub(super) fn recall_those_behind(&self) {
        self.behind.iter().for_each(|hold| hold.lease.mark_lost());
    }

    fn lose(&self, reason: &dyn Display) {
        self.lease.mark_lost();
        self.recall_those_behind();
        // Many can be lost at once, and the stats count them all.
        static LOG: LogLimit = LogLimit::new();
        if LOG.allows() {
            tracing::warn!(id = self.id, %reason, "an SQS message is no longer held, and will come again");
        }
    }

    /// Extends the hold at half of each `visibility`, until it ends. The holds of one receive are
    /// due at the same moments, so they share requests, but none waits for another.
    async fn keep(&self, hider: &Hider, visibility: u16, received: Instant) {
        let length = |seconds: u16| Duration::from_secs(seconds.into());
        let mut expiry = received + length(visibility);
        loop {
            sleep_until(expiry - length(visibility) / 2).await;
            let held = self.held.lock().await;
            if !*held || self.lease.is_lost() {
                return;
            }
            let seconds = self.allowed(visibility);
            let next_expiry = Instant::now() + length(seconds);
            if next_expiry > expiry {
                let mut request = pin!(self.hide(hider, seconds));
                match timeout_at(expiry, &mut request).await {
                    Ok(Ok(())) => expiry = next_expiry,
                    Ok(Err(failure)) => return self.lose(&failure),
                    Err(_) => {
                        self.lose(&"its visibility was not extended in time");
                        return drop(request.await);
                    }
                }
            }
            drop(held);
            if seconds < visibility {
                sleep_until(expiry).await;
                if *self.held.lock().await {
                    self.lose(&"SQS hides a message for at most 12 hours");
                }
                return;
            }
        }
    }
}

/// Keeps the messages of one receive invisible, until `tokens` has no receiver left.
pub(super) async fn keep(
    holds: Vec<Arc<Hold>>,
    hider: Hider,
    visibility: u16,
    tokens: watch::Sender<()>,
) {
    let received = Instant::now();
    tokio::select! {
        _ = join_all(holds.iter().map(|hold| hold.keep(&hider, visibility, received))) => {}
        () = tokens.closed() => {}
    }
}

use super::{api::LONGEST_HOLD, courier::Courier};
use futures::future::join_all;
use stage_core::{Failure, Lease};
use std::{pin::pin, sync::Arc, time::Duration};
use tokio::{
    sync::{Mutex, MutexGuard, watch},
    time::{Instant, sleep_until, timeout_at},
};

pub(super) type Hider = Courier<(Arc<str>, u16)>;

/// This process's claim on one message.
pub(super) struct Hold {
    pub(super) receipt: Arc<str>,
    pub(super) lease: Lease,
    /// When the receive was sent. SQS starts its 12 hours no sooner.
    asked: Instant,
    /// Whether the message is still held. Locked during each request about it, so that an
    /// extension can never land after the settling.
    held: Mutex<bool>,
}

impl Hold {
    pub(super) fn new(receipt: String, asked: Instant) -> Arc<Self> {
        Arc::new(Self {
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

    /// False if the hold has ended, either way.
    async fn extend(&self, hider: &Hider, seconds: u16, expiry: Instant) -> bool {
        let held = self.held.lock().await;
        if !*held || self.lease.is_lost() {
            return false;
        }
        let mut request = pin!(self.hide(hider, seconds));
        let result = timeout_at(expiry, &mut request).await;
        if !matches!(result, Ok(Ok(()))) {
            self.lease.mark_lost();
        }
        if result.is_err() {
            let _ = request.await;
        }
        !self.lease.is_lost()
    }
}

/// Keeps the messages of one receive invisible, until `tokens` has no receiver left.
pub(super) async fn keep(
    mut holds: Vec<Arc<Hold>>,
    hider: Hider,
    visibility: u16,
    tokens: watch::Sender<()>,
) {
    let mut expiry = Instant::now() + Duration::from_secs(visibility.into());
    let extending = async {
        while let Some(first) = holds.first() {
            sleep_until(expiry - Duration::from_secs(visibility.into()) / 2).await;
            let (now, seconds) = (Instant::now(), first.allowed(visibility));
            let next_expiry = now + Duration::from_secs(seconds.into());
            if next_expiry > expiry {
                let mut kept = join_all(holds.iter().map(|it| it.extend(&hider, seconds, expiry)))
                    .await
                    .into_iter();
                holds.retain(|_| kept.next() == Some(true));
                expiry = next_expiry;
            }
            if seconds < visibility {
                sleep_until(expiry).await;
                holds.drain(..).for_each(|hold| hold.lease.mark_lost());
            }
        }
    };
    tokio::select! {
        () = extending => {}
        () = tokens.closed() => {}
    }
}

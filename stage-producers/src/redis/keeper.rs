use super::{
    group::{BETWEEN_TRIES, Group},
    plan::DAY,
};
use crate::broker::renewal::{Lapse, Term, renew};
use stage_core::Failure;
use std::sync::Arc;
use tokio::{
    task::AbortHandle,
    time::{Instant, sleep},
};

/// Keeps all held entries from being claimed, with one timer, until it is dropped.
pub(super) struct Keeper(AbortHandle);

impl Keeper {
    pub(super) fn start(group: Arc<Group>) -> Self {
        Self(tokio::spawn(async move { keep(&group).await }).abort_handle())
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn keep(group: &Group) {
    let length = group.plan.claim_after;
    loop {
        group.holds.any().await;
        let now = Instant::now();
        let term = Term { length, expiry: now + length, limit: now + DAY * 3650 };
        if let Lapse::Expired = renew(term, || renew_all(group)).await {
            group.holds.lapse_all();
            while renew_all(group).await.is_err_and(|failure| !failure.is_permanent()) {
                sleep(BETWEEN_TRIES.max_delay().min(length / 4)).await;
            }
        }
    }
}

/// Gives the new expiry. It fails permanently only if there is nothing to renew.
async fn renew_all(group: &Group) -> Result<Instant, Failure> {
    let (began, holds) = (Instant::now(), group.holds.all());
    let result = group.renew(&holds).await.map_err(Failure::transient);
    if holds.is_empty() {
        return Err(Failure::permanent("nothing is held"));
    }
    group.status.note("renew", result.as_ref().err());
    result.map(|()| began + group.plan.claim_after)
}

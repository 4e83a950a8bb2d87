use super::Session;
use crate::rabbitmq::{feed::Order, plan::Sharing};
use stage_core::{Failure, Outcome, Settlement};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How long a stop waits for what it has emitted. A consumer may settle only at the end of its input.
const WAIT_FOR_SETTLING: Duration = Duration::from_secs(1);

/// How long it waits for the deliveries that a queue with a backlog owes it.
const WAIT_FOR_DELIVERIES: Duration = Duration::from_secs(5);

/// The reply to a request can overtake deliveries, so it waits this long after the latest.
const WAIT_FOR_NEXT_DELIVERY: Duration = Duration::from_millis(500);

impl Session {
    /// Emits the last deliveries, and closes the connection once all are settled.
    pub(super) async fn drain(&mut self) -> Result<(), Failure> {
        let acks = self.subscription.acks().clone();
        acks.withhold();
        if self.may_cancel().await? {
            self.subscription.cancel(&self.client).await?;
            self.client.request(acks.flush(false)).await?;
            while self.subscription.is_live() {
                self.subscription.receive(&self.client, &mut self.arrived).await?;
            }
        }
        self.store().await?;
        self.around.buffer.messages.close();
        loop {
            tokio::select! {
                received = self.subscription.receive(&self.client, &mut self.arrived) => received?,
                _ = self.around.orders.wait_for(|&order| order == Order::Close) => break,
            };
        }
        self.close().await
    }

    /// Whether the consumer can end now, or must stay so that the next cannot overtake it.
    ///
    /// One that stays gets deliveries until its prefetch is used up, since replies are withheld.
    /// This waits for those, as any that come later can only go back.
    async fn may_cancel(&mut self) -> Result<bool, Failure> {
        self.subscription.receive_ready(&self.client, &mut self.arrived)?;
        let sharing = self.plan.sharing;
        if sharing == Sharing::Concurrent || self.is_stream() || !self.subscription.is_live() {
            return Ok(true);
        }
        let (began, mut held, mut grew_at) = (Instant::now(), self.subscription.held(), None);
        while !self.subscription.is_full() {
            self.store().await?;
            let is_late = began.elapsed() >= WAIT_FOR_SETTLING;
            if is_late || self.subscription.unsettled() == 0 {
                let is_empty = self.inspect().await?.is_none_or(|it| it.message_count() == 0);
                self.subscription.receive_ready(&self.client, &mut self.arrived)?;
                let is_idle = self.arrived.is_empty() && self.subscription.unsettled() == 0;
                if self.subscription.held() > held {
                    (held, grew_at) = (self.subscription.held(), Some(Instant::now()));
                }
                let is_arriving = grew_at.is_some_and(|at| at.elapsed() < WAIT_FOR_NEXT_DELIVERY);
                let is_owed = (is_arriving || !is_empty)
                    && self.subscription.held() > 0
                    && began.elapsed() < WAIT_FOR_DELIVERIES;
                if !is_owed && (is_idle || is_late) {
                    return Ok(is_idle && sharing == Sharing::Unknown);
                }
            }
            sleep(Duration::from_millis(5)).await;
            self.subscription.receive_ready(&self.client, &mut self.arrived)?;
        }
        Ok(false)
    }

    async fn close(&mut self) -> Result<(), Failure> {
        let mut unemitted = Settlement::new();
        for message in self.around.buffer.messages.update(|store| store.take_all()) {
            unemitted.add(message, Outcome::Released);
        }
        // A failure to hand them back is logged, and means that the broker has them back anyway.
        let _ = unemitted.send().await;
        self.subscription.settled().await;
        self.subscription.receive_ready(&self.client, &mut self.arrived)?;
        // What is left unhandled must go back as the consumer ends, or it is overtaken.
        if self.arrived.is_empty() && !self.subscription.acks().withholds_a_release() {
            self.subscription.cancel(&self.client).await?;
            self.client.request(self.subscription.acks().flush(false)).await?;
        }
        self.subscription.close(&self.client).await?;
        self.client.close().await
    }
}

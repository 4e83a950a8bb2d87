use super::{
    Delivery,
    api::Api,
    clients::Clients,
    dead_letters::{DeadLetters, Place},
    hold::{Hold, Receipt},
    holder::Holder,
    plan::Plan,
    redrive::Redrive,
    settler::{Settler, Token},
};
use crate::broker::status::Status;
use futures::future::join_all;
use stage_core::{Acker, Failure, Message, SettingError};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// For a queue whose own is 0, which would hand each message to every consumer.
const FALLBACK_VISIBILITY: u16 = 30;

/// A queue that is known to exist.
pub(super) struct Queue {
    plan: Plan,
    api: Api,
    /// In seconds.
    visibility: u16,
    holder: Arc<Holder>,
    acker: Acker<Settler>,
}

/// One request for messages.
#[derive(Clone)]
pub(super) struct Ask {
    pub(super) count: usize,
    /// On a FIFO queue, a request that is repeated with this id gets the same messages again.
    attempt_id: Option<String>,
}

impl Queue {
    pub(super) async fn open(
        clients: &Clients,
        plan: &Plan,
        status: &Status,
    ) -> Result<Self, Failure> {
        let source = clients.find(&plan.queue, None).await?;
        let own = source.attributes.visibility_timeout.filter(|&seconds| seconds > 0);
        let visibility = plan.visibility_timeout.or(own).unwrap_or(FALLBACK_VISIBILITY);
        let length = Duration::from_secs(visibility.into());
        let place = match (&plan.dead_letter_queue, &source.attributes.redrive) {
            (Some(queue), _) => {
                let target = clients.find(queue, Some(&source)).await?;
                if target.is_same_queue(&source) {
                    return Err(Failure::permanent(SettingError::new(
                        "dead_letter_queue",
                        "is the queue itself; name another",
                    )));
                }
                Some((target.api, Place::Named))
            }
            (None, Redrive::To(name)) => Some((source.api.sibling(name), Place::Redrive)),
            (None, Redrive::Never | Redrive::Unknown) => None,
        };
        let policy = (plan.policy.has_dead_letters(place.is_some()))
            .limits_deliveries(!matches!(source.attributes.redrive, Redrive::Never));
        let dead_letters = place.map(|(api, place)| {
            DeadLetters::start(api, place, plan.linger, length, status.clone())
        });
        let api = source.api;
        let holder = Arc::new(Holder::start(&api, plan.linger, length, status.clone()));
        let acker = Acker::new(Settler::new(&api, dead_letters))
            .on_success(plan.on_success)
            .with_failure_policy(policy)
            .keep_originals::<Delivery>();
        Ok(Self { plan: plan.clone(), api, visibility, holder, acker })
    }

    pub(super) fn ask(&self, count: usize) -> Ask {
        Ask {
            count,
            attempt_id: self.api.is_fifo().then(|| format!("{:032x}", fastrand::u128(..))),
        }
    }

    /// Waits until no message is unsettled.
    pub(super) async fn settled(&self) {
        self.acker.settled().await;
    }

    /// The messages are held from the moment that they arrive. Those that this producer is still
    /// at work on are left out.
    pub(super) async fn receive(&self, ask: Ask) -> Result<Vec<Message<Delivery>>, Failure> {
        let (wait, asked) = (self.plan.wait_time, Instant::now());
        let received = self.api.receive(ask.count, wait, self.visibility, ask.attempt_id).await?;
        let expiry = Instant::now() + self.holder.visibility;
        let fresh =
            received.into_iter().map(Delivery::from_sdk).filter_map(|(delivery, handle)| {
                let receive_count = delivery.receive_count;
                let receipt = Receipt { handle: handle.into(), receive_count, asked, expiry };
                let earlier = self.holder.get(&delivery.id);
                let is_at_work = earlier.is_some_and(|hold| hold.take_over(&receipt));
                (!is_at_work).then_some((delivery, receipt))
            });
        Ok(self.hold(fresh.collect()))
    }

    fn hold(&self, received: Vec<(Delivery, Receipt)>) -> Vec<Message<Delivery>> {
        let (deliveries, receipts): (Vec<_>, Vec<_>) = received.into_iter().unzip();
        let order_key =
            |delivery: &Delivery| delivery.group_id.clone().filter(|_| self.holder.is_fifo);
        let keys: Vec<_> = deliveries.iter().map(order_key).collect();
        let of_group = |key: &Option<String>, holds: &[Arc<Hold>], keys: &[Option<String>]| {
            let same = holds.iter().zip(keys).filter(|it| key.is_some() && it.1 == key);
            same.map(|it| it.0.clone()).collect()
        };
        let mut holds = Vec::new();
        for (index, receipt) in receipts.into_iter().enumerate().rev() {
            let behind = of_group(&keys[index], &holds, &keys[index + 1..]);
            let id = deliveries[index].id.clone();
            holds.insert(0, Hold::new(self.holder.clone(), id, receipt, behind));
        }
        if !holds.is_empty() {
            tokio::spawn(join_all(holds.iter().cloned().map(Hold::keep)));
        }

        let messages = deliveries.into_iter().enumerate().map(|(index, delivery)| {
            let (hold, key, count) = (&holds[index], &keys[index], delivery.receive_count);
            let token = Token {
                hold: hold.clone(),
                ahead: of_group(key, &holds[..index], &keys),
                copy: self
                    .acker
                    .acknowledger()
                    .has_dead_letters()
                    .then(|| Arc::new(delivery.clone())),
            };
            let message = self
                .acker
                .message(delivery, token)
                .with_deliveries(count)
                .with_lease(hold.lease().clone());
            key.iter().fold(message, Message::with_order_key)
        });
        messages.collect()
    }
}

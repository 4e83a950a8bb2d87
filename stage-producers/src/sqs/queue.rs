use super::{
    Delivery,
    api::Api,
    courier::Courier,
    hold::{self, Hold},
    plan::Plan,
    settler::{Settler, Token},
    trouble::Trouble,
};
use aws_sdk_sqs::Client;
use stage_core::{Acker, Action, Failure, Message, SettingError};
use std::sync::Arc;
use tokio::{sync::watch, time::Instant};

/// For a queue whose own is 0, which would hand each message to every consumer.
const FALLBACK_VISIBILITY: u16 = 30;

/// A queue that is known to exist.
pub(super) struct Queue {
    plan: Plan,
    api: Api,
    visibility: u16,
    pub(super) acker: Acker<Settler>,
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
        client: &Client,
        plan: &Plan,
        trouble: &Trouble,
    ) -> Result<Self, Failure> {
        let api = Api::new(client.clone(), &plan.queue, plan.request_timeout).await?;
        let own = api.visibility_timeout().await?.filter(|&seconds| seconds > 0);
        let visibility = plan.visibility_timeout.or(own).unwrap_or(FALLBACK_VISIBILITY);
        let mut dead_letters = None;
        if let Some(queue) = &plan.dead_letter_queue {
            let target = Api::new(client.clone(), queue, plan.request_timeout).await?;
            if target.url == api.url {
                return Err(Failure::permanent(SettingError::new(
                    "dead_letter_queue",
                    "is the queue itself; name another",
                )));
            }
            target.visibility_timeout().await?;
            dead_letters = Some(Courier::start(
                "send a dead letter",
                Api::send,
                target,
                plan.linger,
                trouble.clone(),
            ));
        }
        let deleter = Courier::start(
            "delete a message",
            Api::delete,
            api.clone(),
            plan.linger,
            trouble.clone(),
        );
        let hider = Courier::start(
            "change a visibility",
            Api::hide,
            api.clone(),
            plan.linger,
            trouble.clone(),
        );
        let acker =
            Acker::new(Settler { deleter, hider, dead_letters }).on_success(plan.on_success);
        Ok(Self { plan: plan.clone(), api, visibility, acker })
    }

    pub(super) fn ask(&self, count: usize) -> Ask {
        Ask {
            count,
            attempt_id: self.api.is_fifo().then(|| format!("{:032x}", fastrand::u128(..))),
        }
    }

    /// The messages are held from the moment that they arrive.
    pub(super) async fn receive(&self, ask: Ask) -> Result<Vec<Message<Delivery>>, Failure> {
        let (plan, asked) = (&self.plan, Instant::now());
        let received =
            self.api.receive(ask.count, plan.wait_time, self.visibility, ask.attempt_id).await?;
        let (deliveries, receipts): (Vec<_>, Vec<_>) =
            received.into_iter().map(Delivery::from_sdk).unzip();
        let order_key =
            |delivery: &Delivery| delivery.group_id.clone().filter(|_| self.api.is_fifo());
        let keys: Vec<_> = deliveries.iter().map(order_key).collect();
        let of_group = |key: &Option<String>, holds: &[Arc<Hold>], keys: &[Option<String>]| {
            let same = holds.iter().zip(keys).filter(|it| key.is_some() && it.1 == key);
            same.map(|it| it.0.clone()).collect()
        };
        let mut holds = Vec::new();
        for (index, receipt) in receipts.into_iter().enumerate().rev() {
            let behind = of_group(&keys[index], &holds, &keys[index + 1..]);
            holds.insert(0, Hold::new(deliveries[index].id.clone(), receipt, asked, behind));
        }
        let keeper = watch::Sender::new(());

        let messages = deliveries.into_iter().enumerate().map(|(index, delivery)| {
            let (hold, key, count) = (&holds[index], &keys[index], delivery.receive_count);
            let token = Token {
                hold: hold.clone(),
                ahead: of_group(key, &holds[..index], &keys),
                copy: plan.dead_letter_queue.as_ref().map(|_| Arc::new(delivery.clone())),
                _keeper: keeper.subscribe(),
            };
            let mut message = self
                .acker
                .message(delivery, token)
                .with_redelivered(count > 1)
                .with_lease(hold.lease.clone());
            let later = Action::RequeueAfter(plan.requeue.delay(count).unwrap_or_default());
            message.on_failure(plan.on_failure.unwrap_or(later));
            key.iter().fold(message, Message::with_order_key)
        });
        let messages: Vec<_> = messages.collect();
        if !messages.is_empty() {
            tokio::spawn(hold::keep(
                holds,
                self.acker.acknowledger().hider.clone(),
                self.visibility,
                keeper,
            ));
        }
        Ok(messages)
    }
}

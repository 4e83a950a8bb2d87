use super::{
    Delivery, Options,
    plan::Plan,
    session::{Hook, Session},
};
use crate::queue::Shared;
use stage_core::{Failure, Keep, Message, Outcome, SettingError, Settlement, StageContext};
use std::sync::Arc;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};

/// What the producer wants of its feed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Order {
    Consume,
    Pause,
    /// Consume no more, and close the buffer behind the last delivery.
    Drain,
    Close,
}

/// Deliveries that wait for demand.
pub(super) struct Buffer {
    pub(super) messages: Shared<Message<Delivery>>,
    /// Notified when the producer has taken some.
    pub(super) taken: Notify,
}

/// What the user gave the producer.
#[derive(Clone)]
pub(super) struct Recipe {
    pub(super) options: Options,
    pub(super) merge_options: Option<Arc<dyn Fn(usize) -> Options + Send + Sync>>,
    pub(super) after_connect: Option<Hook>,
}

/// Keeps a session going, and its deliveries in the buffer, whether there is demand or not.
pub(super) struct Feed {
    recipe: Recipe,
    context: StageContext,
    buffer: Arc<Buffer>,
    orders: watch::Receiver<Order>,
    /// The options as of the latest connect.
    options: Options,
    plan: Plan,
    /// Counts the addresses tried, so that each try begins with the next.
    turn: usize,
    failures: u32,
}

impl Recipe {
    fn evaluate(&self, context: &StageContext) -> Result<(Options, Plan), SettingError> {
        let over = self.merge_options.as_ref().map(|merge| merge(context.index()));
        let options = self.options.clone().merge(over.unwrap_or_default());
        Plan::new(&options, context.budget_share()).map(|plan| (options, plan))
    }
}

impl Feed {
    /// Connects for the first time. A refusal is an error; a broker that is out of reach is not.
    pub(super) async fn start(
        recipe: Recipe,
        context: StageContext,
        buffer: Arc<Buffer>,
        orders: watch::Receiver<Order>,
    ) -> Result<impl Future<Output = Result<(), Failure>>, Failure> {
        let (options, plan) = recipe.evaluate(&context).map_err(Failure::permanent)?;
        let (stage, prefetch_count) = (context.name(), usize::from(plan.prefetch_count));
        if let Some(needed) = context.batch_share().filter(|&it| (1..it).contains(&prefetch_count))
        {
            tracing::warn!(
                stage,
                prefetch_count,
                needed,
                "`prefetch_count` is too small to fill a batch; raise it"
            );
        }
        let mut feed =
            Self { recipe, context, buffer, orders, options, plan, turn: 0, failures: 0 };
        let first = feed.connect().await;
        if let Err(failure) = &first {
            if failure.is_permanent() || feed.plan.backoff.delay(1).is_none() {
                return Err(failure.clone());
            }
            feed.context.report_error(failure);
        }
        Ok(feed.run(first.ok()))
    }

    /// Tries each address once. If all fail, a refusal says more than a broker that is away.
    async fn connect(&mut self) -> Result<Session, Failure> {
        let connection = &self.options.connection;
        let tls = connection.read_tls_files().await.map_err(Failure::permanent)?;
        let (addresses, mut failures) = (&self.plan.addresses, Vec::new());
        let name = connection.name.as_deref().unwrap_or(self.context.name());
        for _ in addresses {
            let uri = addresses[self.turn % addresses.len()].clone();
            self.turn += 1;
            let opened = async {
                let hook = self.recipe.after_connect.as_ref();
                let mut session =
                    Session::open(self.plan.clone(), uri, tls.clone(), name, hook).await?;
                if *self.orders.borrow() == Order::Consume {
                    session.consume().await?;
                }
                Ok::<_, Failure>(session)
            };
            match opened.await {
                Ok(session) => {
                    let (stage, queue) = (self.context.name(), self.plan.queue.as_str());
                    tracing::info!(stage, broker = session.place, queue, "connected to RabbitMQ");
                    return Ok(session);
                }
                Err(failure) => failures.push(failure),
            }
        }
        let text = Vec::from_iter(failures.iter().map(Failure::to_string)).join("; ");
        Err(if failures.iter().any(Failure::is_permanent) {
            Failure::permanent(text)
        } else {
            text.into()
        })
    }

    async fn run(mut self, mut session: Option<Session>) -> Result<(), Failure> {
        let mut orders = self.orders.clone();
        self.failures = u32::from(session.is_none());
        loop {
            let attempt = match session.take() {
                Some(session) => Ok(session),
                None => tokio::select! {
                    attempt = self.reconnect() => attempt?,
                    _ = orders.wait_for(|&order| order >= Order::Drain) => return Ok(()),
                },
            };
            let failure = match attempt {
                Ok(session) => match self.use_up(session).await {
                    Some(failure) => failure,
                    None => return Ok(()),
                },
                Err(failure) => {
                    self.failures = self.failures.saturating_add(1);
                    failure
                }
            };
            if self.plan.backoff.delay(1).is_none() {
                return Err(failure);
            }
            self.context.report_error(&failure);
        }
    }

    /// The outer error is one that no further try can cure.
    async fn reconnect(&mut self) -> Result<Result<Session, Failure>, SettingError> {
        if self.failures > 0 {
            sleep(self.plan.backoff.delay(self.failures).unwrap_or_default()).await;
        }
        (self.options, self.plan) = self.recipe.evaluate(&self.context)?;
        Ok(self.connect().await.inspect(|_| self.context.report_recovered()))
    }

    /// Serves a session until it is lost, which gives the cause, or is closed on request.
    async fn use_up(&mut self, mut session: Session) -> Option<Failure> {
        let (began, mut arrived) = (Instant::now(), Vec::new());
        let Err(failure) = self.serve(&mut session, &mut arrived).await else {
            release(self.take_all()).await;
            let closed = session.close().await;
            closed.unwrap_or_else(|failure| self.context.report_error(&failure));
            return None;
        };
        drop(session);
        self.context.report_lost_leases(arrived.len() + self.take_all().len());
        // A broker that accepts each connection and then drops it must not be hammered.
        let lasted = began.elapsed() >= self.plan.backoff.min_delay();
        self.failures = if lasted { 0 } else { self.failures.saturating_add(1) };
        Some(failure)
    }

    async fn serve(
        &mut self,
        session: &mut Session,
        arrived: &mut Vec<Message<Delivery>>,
    ) -> Result<(), Failure> {
        let mut overfull = false;
        loop {
            let order = *self.orders.borrow_and_update();
            overfull &=
                self.buffer.messages.update(|store| store.len()) > self.plan.buffer_size / 2;
            let rests = (order == Order::Pause || overfull) && !self.plan.must_keep_consuming();
            if rests || order >= Order::Drain {
                session.cancel().await?;
            } else if !session.has_consumer() {
                session.consume().await?;
            }
            if order >= Order::Drain && !session.has_consumer() {
                self.buffer.messages.close();
                if order == Order::Close {
                    return Ok(());
                }
            }
            let cancelled = tokio::select! {
                received = session.receive(arrived) => received?,
                Ok(()) = self.orders.changed() => continue,
                () = self.buffer.taken.notified(), if overfull => continue,
            };
            let shed = self.store(arrived);
            if !shed.is_empty() {
                overfull = true;
                self.context.report_discarded(shed.len());
                // First, or the broker would send them straight back.
                session.cancel().await?;
                release(shed).await;
            }
            if cancelled && order < Order::Drain {
                session.recover_from_cancel().await?;
            }
        }
    }

    /// Moves messages into the buffer, and gives those for which there is no room.
    fn store(&self, arrived: &mut Vec<Message<Delivery>>) -> Vec<Message<Delivery>> {
        self.buffer.messages.update(|store| {
            let mut shed = Vec::new();
            for message in arrived.drain(..) {
                if store.len() >= self.plan.buffer_size {
                    let oldest =
                        if self.plan.buffer_keep == Keep::Last { store.next() } else { None };
                    let Some((_, oldest)) = oldest else {
                        shed.push(message);
                        continue;
                    };
                    shed.push(oldest);
                }
                store.push(message);
            }
            shed
        })
    }

    fn take_all(&self) -> Vec<Message<Delivery>> {
        self.buffer.messages.update(|store| store.take_all())
    }
}

/// A failure to hand them back is logged, and means that the broker has them back anyway.
async fn release(messages: Vec<Message<Delivery>>) {
    let mut settlement = Settlement::new();
    messages.into_iter().for_each(|message| drop(settlement.add(message, Outcome::Released)));
    let _ = settlement.send().await;
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.buffer.messages.close();
    }
}

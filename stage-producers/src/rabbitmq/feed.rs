use super::{
    Delivery, Options,
    address::Address,
    client::{Client, Hook},
    plan::Plan,
    session::{Session, Surroundings},
};
use crate::{pace::Pace, queue::Shared};
use stage_core::{Failure, Message, SettingError, StageContext};
use std::{mem, sync::Arc, time::Duration};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};

/// The longest that a standby waits between tries.
const STANDBY_INTERVAL: Duration = Duration::from_secs(5);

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

/// Keeps a session going, whether there is demand or not.
pub(super) struct Feed {
    recipe: Recipe,
    around: Surroundings,
    /// The options as of the latest connect.
    options: Options,
    plan: Plan,
    /// Counts the addresses tried, so that each try begins with the next.
    turn: usize,
    pace: Pace,
    /// The last try found the queue in another consumer's exclusive use.
    is_standby: bool,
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
        plan.addresses.iter().for_each(Address::warn_of_uri);
        let (position, pause, is_stream) = Default::default();
        let around = Surroundings { context, buffer, orders, position, pause, is_stream };
        let (turn, pace, is_standby) = Default::default();
        let mut feed = Self { recipe, around, options, plan, turn, pace, is_standby };
        let first = feed.connect().await;
        if let Err(failure) = &first {
            if failure.is_permanent() && !feed.is_standby
                || feed.pace.back_off(&feed.plan.backoff).is_none()
            {
                return Err(failure.clone());
            }
            feed.report(failure);
        }
        Ok(feed.run(first.ok()))
    }

    /// Tries each address once. If all fail, a refusal says more than a broker that is away.
    async fn connect(&mut self) -> Result<Session, Failure> {
        let (stage, queue) = (self.around.context.name(), self.plan.queue.as_str());
        let name = self.options.connection.name.as_deref().unwrap_or(stage);
        let (addresses, mut failures) = (&self.plan.addresses, Vec::new());
        let was_standby = mem::take(&mut self.is_standby);
        for _ in addresses {
            let address = &addresses[self.turn % addresses.len()];
            self.turn += 1;
            let opened = async {
                let client = Client::connect(address, name).await?;
                if let Some(hook) = &self.recipe.after_connect {
                    client.run(hook).await?;
                }
                Session::open(client, self.plan.clone(), self.around.clone()).await
            };
            match opened.await {
                Ok(session) => {
                    tracing::info!(stage, broker = address.place(), queue, "connected to RabbitMQ");
                    return Ok(session);
                }
                Err(failure) => failures.push(failure),
            }
        }
        let text = Vec::from_iter(failures.iter().map(Failure::to_string)).join("; ");
        self.is_standby = self.plan.consume.1.exclusive && text.contains("in exclusive use");
        if self.is_standby && !was_standby {
            tracing::info!(stage, queue, "standing by, as the queue has another consumer");
        }
        Err(if failures.iter().any(Failure::is_permanent) {
            Failure::permanent(text)
        } else {
            text.into()
        })
    }

    /// To stand by is no fault.
    fn report(&self, failure: &Failure) {
        let context = &self.around.context;
        if self.is_standby { context.report_recovered() } else { context.report_error(failure) }
    }

    async fn run(mut self, mut session: Option<Session>) -> Result<(), Failure> {
        let mut orders = self.around.orders.clone();
        loop {
            let attempt = match session.take() {
                Some(session) => Ok(session),
                None => tokio::select! {
                    biased;
                    _ = orders.wait_for(|&order| order >= Order::Drain) => return Ok(()),
                    attempt = self.reconnect() => attempt?,
                },
            };
            let failure = match attempt {
                Ok(session) => match self.use_up(session).await {
                    Some(failure) => failure,
                    None => return Ok(()),
                },
                Err(failure) => {
                    self.pace.back_off(&self.plan.backoff);
                    failure
                }
            };
            if self.plan.backoff.delay(1).is_none() && *orders.borrow() != Order::Close {
                return Err(failure);
            }
            self.report(&failure);
        }
    }

    /// The outer error is one that no further try can cure.
    async fn reconnect(&mut self) -> Result<Result<Session, Failure>, SettingError> {
        let rest = self.pace.rest_left();
        sleep(if self.is_standby { rest.min(STANDBY_INTERVAL) } else { rest }).await;
        let (options, plan) = self.recipe.evaluate(&self.around.context)?;
        if plan.queue != self.plan.queue {
            (self.around.position, self.around.is_stream) = Default::default();
        }
        (self.options, self.plan) = (options, plan);
        Ok(self.connect().await.inspect(|_| self.around.context.report_recovered()))
    }

    /// Runs a session until it is lost, which gives the cause, or is closed on request.
    async fn use_up(&mut self, mut session: Session) -> Option<Failure> {
        let began = Instant::now();
        let failure = session.run().await.err()?;
        self.around = session.end();
        // A broker that accepts each connection and then drops it must not be hammered.
        if began.elapsed() >= self.plan.backoff.min_delay() {
            self.pace.note_success();
        } else {
            self.pace.back_off(&self.plan.backoff);
        }
        Some(failure)
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.around.buffer.messages.close();
    }
}

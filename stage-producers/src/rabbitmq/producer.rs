use super::{
    Delivery, Options,
    feed::{Buffer, Feed, Order, Recipe},
    plan::{self, Plan},
};
use crate::queue::Shared;
use stage_core::{Emitter, Ending, Failure, FailurePolicy, Flow, Message, Producer, StageContext};
use std::{fmt, sync::Arc};
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
};

/// A producer of the messages of a RabbitMQ queue, on a connection of its own.
///
/// A refusal by the broker fails `start()` with the broker's reason. A broker that is out of reach,
/// then or later, is tried again and again, and the stage's status says so. Messages of a lost
/// channel are [lost](Message::is_lost): the broker delivers them again.
///
/// ```no_run
/// use stage_broadway::Pipeline;
/// use stage_producers::rabbitmq::{Options, RabbitMq};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let options = Options::new().connection("amqp://localhost").queue("orders");
/// let pipeline = Pipeline::builder("orders")
///     .producer(RabbitMq::new(options))
///     .process(async |message| Ok(message.data.body.len()))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
pub struct RabbitMq {
    recipe: Recipe,
    buffer: Arc<Buffer>,
    orders: watch::Sender<Order>,
    /// At most one task, which is cancelled if the producer is dropped.
    feed: JoinSet<Result<(), Failure>>,
    taken: Vec<Message<Delivery>>,
}

impl RabbitMq {
    /// A producer with these options. They are checked when it starts.
    pub fn new(options: Options) -> Self {
        Self {
            recipe: Recipe { options, merge_options: None, after_connect: None },
            buffer: Arc::new(Buffer { messages: Shared::new(usize::MAX), taken: Notify::new() }),
            orders: watch::Sender::new(Order::Consume),
            feed: JoinSet::new(),
            taken: Vec::new(),
        }
    }

    /// Overrides options on every connect, given the producer's [index](StageContext::index): to
    /// shard queues, move to another node, or use a fresh password.
    pub fn merge_options(
        mut self,
        merge: impl Fn(usize) -> Options + Send + Sync + 'static,
    ) -> Self {
        self.recipe.merge_options = Some(Arc::new(merge));
        self
    }

    /// Runs `hook` on every connect, before the queue is declared, with a channel of its own: to
    /// declare exchanges, for one. Its failure counts as a refusal by the broker.
    pub fn after_connect<Fut>(
        mut self,
        hook: impl Fn(lapin::Channel) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        self.recipe.after_connect = Some(Arc::new(move |channel| Box::pin(hook(channel))));
        self
    }

    async fn join_feed(&mut self) -> Result<(), Failure> {
        self.feed.join_next().await.unwrap_or(Ok(Ok(())))?
    }
}

impl Producer for RabbitMq {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        let (recipe, buffer) = (self.recipe.clone(), self.buffer.clone());
        self.feed
            .spawn(Feed::start(recipe, context.clone(), buffer, self.orders.subscribe()).await?);
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        let flow = self.buffer.messages.emit(demand, out, &mut self.taken).await;
        self.buffer.taken.notify_one();
        if flow == Flow::Done {
            // The feed has given up, so a back-off of the stage's own would have nothing to try.
            self.join_feed().await.map_err(Failure::permanent)?;
        }
        Ok(flow)
    }

    fn failure_policy(&self) -> FailurePolicy {
        plan::policy(&self.recipe.options).unwrap_or_default()
    }

    async fn handle_pause(&mut self) -> Result<(), Failure> {
        self.orders.send_replace(Order::Pause);
        Ok(())
    }

    async fn handle_resume(&mut self) -> Result<(), Failure> {
        self.orders.send_replace(Order::Consume);
        Ok(())
    }

    async fn prepare_for_draining(
        &mut self,
        out: &mut Emitter<Self::Event>,
    ) -> Result<(), Failure> {
        self.orders.send_replace(Order::Drain);
        while self.buffer.messages.pop(usize::MAX, false, |entry| out.push(entry.1)).await > 0 {
            out.flush();
        }
        Ok(())
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        self.orders.send_replace(Order::Close);
        self.join_feed().await
    }
}

/// Shows the options in force, with their defaults and no password.
impl fmt::Debug for RabbitMq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RabbitMq").field(&Plan::new(&self.recipe.options, None)).finish()
    }
}

use super::{Delivery, Options, clients::Clients, plan::Plan, receiver::Receiver};
use crate::broker::{round_trip::RoundTrip, status::Status};
use aws_sdk_sqs::Client;
use stage_core::{
    CancelReason, Emitter, Ending, Failure, FailurePolicy, Flow, Message, Producer, StageContext,
    SubscriptionId,
};
use std::{collections::HashSet, fmt};

/// A producer of the messages of an SQS queue.
///
/// It keeps each message invisible from its receipt until it is settled, for up to 12 hours. A
/// missing queue or denied access fails `start()`. If only receiving is denied, the producer starts
/// and fails at its first receive. Other errors are tried again, and show in the stage's status.
///
/// A pause or a stop lets the polls under way end, and releases what they bring. So a stop can take
/// as long as `wait_time`.
///
/// ```no_run
/// use stage_broadway::Pipeline;
/// use stage_producers::sqs::{Options, Sqs};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let pipeline = Pipeline::builder("orders")
///     .producer(Sqs::new(Options::new().queue("orders")))
///     .process(async |message| Ok(message.data.body.len()))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
pub struct Sqs {
    options: Options,
    client: Option<Client>,
    receiver: Option<Receiver>,
    subscribers: HashSet<SubscriptionId>,
}

impl Sqs {
    /// A producer with these options. They are checked when it starts.
    pub fn new(options: Options) -> Self {
        Self { options, client: None, receiver: None, subscribers: HashSet::new() }
    }

    /// Uses this client, instead of one built from the standard AWS environment. The producer's own
    /// retries and timeouts replace the client's, and the region in a queue's URL replaces its region.
    pub fn client(mut self, client: Client) -> Self {
        self.client = Some(client);
        self
    }
}

impl Producer for Sqs {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        let plan = Plan::new(&self.options).map_err(Failure::permanent)?;
        let round_trip = RoundTrip::new(context.clone());
        let clients = Clients::new(self.client.clone(), &plan, round_trip).await;
        self.receiver
            .insert(Receiver::new(plan, clients, Status::new(context.clone())))
            .open()
            .await
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        let receiver =
            self.receiver.as_mut().ok_or_else(|| Failure::permanent("`init` was not called"))?;
        // It has its own back-off, and fails only when it has given up.
        receiver.produce(demand, out).await.map_err(Failure::permanent)?;
        Ok(Flow::Continue)
    }

    fn failure_policy(&self) -> FailurePolicy {
        self.options.failure_policy().unwrap_or_default()
    }

    async fn handle_subscribe(&mut self, subscriber: SubscriptionId) -> Result<(), Failure> {
        self.subscribers.insert(subscriber);
        Ok(())
    }

    async fn handle_cancel(
        &mut self,
        subscriber: SubscriptionId,
        _: &CancelReason,
    ) -> Result<(), Failure> {
        self.subscribers.remove(&subscriber);
        if self.subscribers.is_empty() {
            self.receiver.iter_mut().for_each(Receiver::hand_back);
        }
        Ok(())
    }

    async fn handle_pause(&mut self) -> Result<(), Failure> {
        self.receiver.iter_mut().for_each(Receiver::hand_back);
        Ok(())
    }

    async fn prepare_for_draining(&mut self, _: &mut Emitter<Self::Event>) -> Result<(), Failure> {
        self.receiver.iter_mut().for_each(Receiver::hand_back);
        Ok(())
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        match self.receiver.take() {
            Some(receiver) => receiver.finish().await,
            None => Ok(()),
        }
    }
}

/// Shows the options in force, with their defaults.
impl fmt::Debug for Sqs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sqs").field(&Plan::new(&self.options)).finish()
    }
}

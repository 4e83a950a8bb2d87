use super::{Delivery, Options, inbox::Inbox, plan::Plan, receiver::Receiver};
use stage_core::{
    CancelReason, Emitter, Ending, Failure, FailurePolicy, Flow, Message, Producer, StageContext,
    SubscriptionId,
};
use std::{collections::HashSet, fmt, sync::Arc};
use tokio::{sync::oneshot, task::JoinHandle};

/// A producer of the messages of a durable pull consumer of NATS JetStream.
///
/// It reports progress for each message from its receipt until it is settled. A refused login, a
/// missing stream or an unfit consumer fails `start()`. Other errors are tried again, and show in
/// the stage's status.
///
/// ```no_run
/// use stage_broadway::Pipeline;
/// use stage_producers::nats::{Nats, Options};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let options = Options::new().url("nats://localhost").stream("ORDERS").consumer("billing");
/// let pipeline = Pipeline::builder("orders")
///     .producer(Nats::new(options.create(true)))
///     .process(async |message| Ok(message.data.body().len()))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
pub struct Nats {
    options: Options,
    inbox: Arc<Inbox>,
    /// The receiver's task, which finishes once the sender is dropped.
    receiver: Option<(JoinHandle<()>, oneshot::Sender<()>)>,
    subscribers: HashSet<SubscriptionId>,
}

impl Nats {
    /// A producer with these options. They are checked when it starts.
    pub fn new(options: Options) -> Self {
        Self { options, inbox: Arc::default(), receiver: None, subscribers: HashSet::new() }
    }
}

impl Producer for Nats {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        let plan = Plan::new(&self.options).map_err(Failure::permanent)?;
        self.inbox = Arc::default();
        let mut receiver = Receiver::new(plan, context.clone(), self.inbox.clone());
        let session = receiver.start().await?;
        let ((running, dropped), context) = (oneshot::channel(), context.clone());
        let stop = async move {
            tokio::select! {
                _ = dropped => {}
                () = context.stopped() => {}
            }
        };
        self.receiver = Some((tokio::spawn(receiver.run(session, stop)), running));
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        loop {
            // The receiver has its own back-off, and fails only when it has given up.
            let mut messages = self.inbox.take(demand).map_err(Failure::permanent)?;
            let taken = messages.len();
            messages.retain(|message| !message.is_lost());
            if messages.len() < taken {
                out.context().report_lost_leases(taken - messages.len());
            }
            if !messages.is_empty() {
                out.extend(messages);
                break;
            }
            if taken == 0 && out.until_interrupted(self.inbox.arrived()).await.is_none() {
                break;
            }
        }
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
            self.inbox.pause();
        }
        Ok(())
    }

    async fn handle_pause(&mut self) -> Result<(), Failure> {
        self.inbox.pause();
        Ok(())
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        let Some((task, running)) = self.receiver.take() else { return Ok(()) };
        drop(running);
        Ok(task.await?)
    }
}

/// Shows the options in force, with their defaults.
impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Nats").field(&Plan::new(&self.options)).finish()
    }
}

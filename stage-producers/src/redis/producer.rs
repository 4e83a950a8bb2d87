use super::{Delivery, Options, plan::Plan, reader::Reader};
use stage_core::{
    CancelReason, Emitter, Ending, Failure, FailurePolicy, Flow, Message, Producer, StageContext,
    SubscriptionId,
};
use std::{collections::HashSet, fmt};

/// A producer of the entries of a Redis stream, as one consumer of a group.
///
/// It keeps each entry from being claimed until it is settled, and claims those of consumers that
/// have died. A refused login or a key that is no stream fails `start()`. Other errors are tried
/// again, and show in the stage's status.
///
/// An ack returns before the server has confirmed it. A stop waits for those confirms.
///
/// ```no_run
/// use stage_broadway::Pipeline;
/// use stage_producers::redis::{Options, Redis};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let options = Options::new().url("redis://localhost").stream("orders").group("billing");
/// let pipeline = Pipeline::builder("orders")
///     .producer(Redis::new(options))
///     .process(async |message| Ok(message.data.body().len()))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
pub struct Redis {
    options: Options,
    reader: Option<Reader>,
    subscribers: HashSet<SubscriptionId>,
}

impl Redis {
    /// A producer with these options. They are checked when it starts.
    pub fn new(options: Options) -> Self {
        Self { options, reader: None, subscribers: HashSet::new() }
    }
}

impl Producer for Redis {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        let plan = Plan::new(&self.options).map_err(Failure::permanent)?;
        self.reader = Some(Reader::start(plan, context).await?);
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        let reader =
            self.reader.as_mut().ok_or_else(|| Failure::permanent("`init` was not called"))?;
        // It has its own back-off, and fails only when it has given up.
        reader.produce(demand, out).await.map_err(Failure::permanent)?;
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
            self.reader.iter_mut().for_each(Reader::hand_back);
        }
        Ok(())
    }

    async fn handle_timer(&mut self, _: &mut Emitter<Self::Event>) -> Result<(), Failure> {
        self.reader.iter_mut().for_each(Reader::handle_timer);
        Ok(())
    }

    async fn handle_pause(&mut self) -> Result<(), Failure> {
        self.reader.iter_mut().for_each(Reader::hand_back);
        Ok(())
    }

    async fn prepare_for_draining(&mut self, _: &mut Emitter<Self::Event>) -> Result<(), Failure> {
        self.reader.iter_mut().for_each(Reader::hand_back);
        Ok(())
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        if let Some(reader) = self.reader.take() {
            reader.finish().await;
        }
        Ok(())
    }
}

/// Shows the options in force, with their defaults.
impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Redis").field(&Plan::new(&self.options)).finish()
    }
}

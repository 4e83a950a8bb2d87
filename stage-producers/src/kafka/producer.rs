use super::{
    Delivery, Options, Order,
    acks::Acks,
    assignment::{Assignment, Emitted},
    group::{self, Signals},
    plan::{self, Plan},
};
use futures::future::OptionFuture;
use stage_core::{
    Acker, Emitter, Ending, Failure, FailurePolicy, Flow, Message, Producer, StageContext,
};
use std::{fmt, mem, sync::Arc, thread, time::Duration};
use tokio::{
    sync::oneshot,
    time::{sleep_until, timeout},
};

/// A producer of the records of Kafka topics, as one member of a consumer group.
///
/// Records with different keys are handled at once, also within a partition. The commit of a
/// partition never passes a record that is unfinished.
///
/// A missing topic or a refused login fails `start()`. Brokers that are out of reach, then or later,
/// are tried again and again, and the stage's status says so.
///
/// ```no_run
/// use stage_broadway::Pipeline;
/// use stage_producers::kafka::{Kafka, Options};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let options = Options::new().brokers("localhost:9092").group("billing").topic("orders");
/// let pipeline = Pipeline::builder("orders")
///     .producer(Kafka::new(options))
///     .process(async |message| Ok(message.data.offset()))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
pub struct Kafka {
    options: Options,
    started: Option<Started>,
}

struct Started {
    acker: Acker<Acks>,
    context: StageContext,
    /// The group's thread closes the client when this is dropped.
    running: oneshot::Receiver<()>,
    /// That thread's result, unless it has been taken.
    ended: Option<oneshot::Receiver<Result<(), Failure>>>,
    timeout: Duration,
}

impl Kafka {
    /// A producer with these options. They are checked when it starts.
    pub fn new(options: Options) -> Self {
        Self { options, started: None }
    }
}

impl Producer for Kafka {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        let plan = Plan::new(&self.options).map_err(Failure::permanent)?;
        let assignment = Arc::new(Assignment::new(plan.order));
        let ((started, has_started), (still_running, running)) =
            (oneshot::channel(), oneshot::channel());
        let (end, ended) = oneshot::channel();
        let signals = Signals { started, running: still_running };
        let (own_plan, own_context, shared) = (plan.clone(), context.clone(), assignment.clone());
        let logs = tracing::dispatcher::get_default(Clone::clone);
        thread::Builder::new().name("stage-kafka".into()).spawn(move || {
            let run = || group::run(own_plan, own_context, shared, signals);
            let _ = end.send(tracing::dispatcher::with_default(&logs, run));
        })?;
        let Ok(dead_letters) = has_started.await else { return ended.await? };

        let is_ordered = plan.order != Order::None;
        let acks = Acks { assignment, dead_letters, requeue_max: plan.requeue_max, is_ordered };
        let acker = Acker::new(acks).on_success(plan.on_success).with_failure_policy(plan.policy);
        let (context, ended) = (context.clone(), Some(ended));
        self.started = Some(Started { acker, context, running, ended, timeout: plan.timeout });
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        let Started { acker, context, ended, .. } =
            self.started.as_mut().ok_or_else(|| Failure::permanent("`init` was not called"))?;
        let assignment = &acker.acknowledger().assignment;
        while let Some(thread) = ended {
            let mut is_first = true;
            let emit = |Emitted { delivery, token, key, lease, mark }: Emitted<'_>| {
                if mem::take(&mut is_first) {
                    context.report_message_size(delivery.usual_size());
                }
                let deliveries = delivery.receive_count();
                let message = acker.message(delivery, token).with_deliveries(deliveries);
                let message = message.with_lease(lease.clone()).with_fetch_mark(mark);
                out.push(key.into_iter().fold(message, Message::with_order_key));
            };
            let Err(due) = assignment.take(demand.min(crate::MAX_PER_CALL), emit) else {
                return Ok(Flow::Continue);
            };
            let wait = async {
                tokio::select! {
                    () = assignment.changed() => None,
                    Some(()) = OptionFuture::from(due.map(sleep_until)) => None,
                    result = thread => Some(result),
                }
            };
            match out.until_interrupted(tokio::task::coop::cooperative(wait)).await {
                Some(None) => {}
                Some(Some(result)) => {
                    *ended = None;
                    // The thread has ended, so another call would have nothing to try.
                    result.map_err(Failure::permanent)?.map_err(Failure::permanent)?;
                }
                None => return Ok(Flow::Continue),
            }
        }
        Ok(Flow::Done)
    }

    fn failure_policy(&self) -> FailurePolicy {
        plan::policy(&self.options).unwrap_or_default()
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        let Some(Started { acker, running, ended, timeout: limit, .. }) = self.started.take()
        else {
            return Ok(());
        };
        acker.settled().await;
        drop(running);
        let Some(ended) = ended else { return Ok(()) };
        timeout(limit, ended).await.unwrap_or_else(|_| {
            tracing::warn!(
                "Kafka has not answered the stop within {limit:?}, so records may be repeated"
            );
            Ok(Ok(()))
        })?
    }
}

/// Shows the options in force, with their defaults and no secret.
impl fmt::Debug for Kafka {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Kafka").field(&Plan::new(&self.options)).finish()
    }
}

use super::{
    Delivery, Options, api,
    plan::Plan,
    queue::{Ask, Queue},
    trouble::Trouble,
    window::Window,
};
use crate::pace::Pace;
use aws_sdk_sqs::{Client, config::BehaviorVersion};
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use stage_core::{Backoff, Emitter, Ending, Failure, Flow, Message, Producer, StageContext};
use std::{fmt, mem, sync::Arc};
use tokio::{runtime::Handle, task::JoinHandle, time::sleep};

/// How far the wait between empty short polls grows, as a multiple of `poll_interval`.
const LONGEST_POLL_INTERVAL: u32 = 25;

/// A producer of the messages of an SQS queue.
///
/// It keeps each message invisible from its receipt until it is settled, for up to 12 hours. A
/// missing queue or denied access fails `start()`. If only receiving is denied, the producer starts
/// and fails at its first receive. Other errors are tried again, and show in the stage's status. A
/// stop waits for the poll under way, and so can take as long as `wait_time`.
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
}

/// A request, and its result.
type Received = (Ask, Result<Vec<Message<Delivery>>, Failure>);

/// The producer once it has started.
struct Receiver {
    plan: Plan,
    client: Client,
    trouble: Trouble,
    /// Absent while SQS is out of reach.
    queue: Option<Arc<Queue>>,
    window: Window,
    /// Tasks, so that none is ever abandoned: the server may be handing it messages.
    polls: FuturesUnordered<JoinHandle<Received>>,
    /// Requests that got no proper answer, and are to be repeated as they were.
    unanswered: Vec<Ask>,
    /// Hands back what the last polls bring.
    closing: Option<JoinHandle<()>>,
    has_received: bool,
    /// Empty replies in a row.
    empties: u32,
    pace: Pace,
}

impl Sqs {
    /// A producer with these options. They are checked when it starts.
    pub fn new(options: Options) -> Self {
        Self { options, client: None, receiver: None }
    }

    /// Uses this client, instead of one built from the standard AWS environment. The producer's own
    /// retries and timeouts replace the client's.
    pub fn client(mut self, client: Client) -> Self {
        self.client = Some(client);
        self
    }
}

impl Receiver {
    async fn open(&mut self) -> Result<(), Failure> {
        match Queue::open(&self.client, &self.plan, &self.trouble).await {
            Ok(queue) => {
                self.queue = Some(Arc::new(queue));
                self.note_success();
                Ok(())
            }
            Err(failure) => self.back_off(failure),
        }
    }

    fn note_success(&mut self) {
        self.pace.note_success();
        self.trouble.note("receive", None);
    }

    /// A refusal ends the producer only while it has never worked: the setup is wrong then.
    fn back_off(&mut self, failure: Failure) -> Result<(), Failure> {
        // Polls that overlap fail together, and that is one failure.
        let resting = self.pace.failures() > 0 && !self.pace.rest_left().is_zero();
        if !resting {
            self.pace.note_failure();
        }
        let hopeless = failure.is_permanent() && !self.has_received;
        let Some(delay) = self.plan.backoff.delay(self.pace.failures()).filter(|_| !hopeless)
        else {
            return Err(failure);
        };
        self.trouble.note("receive", Some(&failure));
        self.pace.rest(delay);
        Ok(())
    }

    async fn produce(
        &mut self,
        demand: usize,
        out: &mut Emitter<Message<Delivery>>,
    ) -> Result<(), Failure> {
        while !out.context().is_stopping() {
            let rest = self.pace.rest_left();
            match self.queue.clone().filter(|_| rest.is_zero()) {
                Some(queue) => self.begin_polls(&queue, demand),
                None if rest.is_zero() => {
                    let Some(opened) = out.until_stopped(self.open()).await else { break };
                    opened?;
                    continue;
                }
                None => {}
            }
            let next = async {
                tokio::select! {
                    Some(ended) = self.polls.next() => Some(ended),
                    () = sleep(rest), if !rest.is_zero() => None,
                    else => None,
                }
            };
            let Some(woken) = out.until_interrupted(next).await else { break };
            let Some(ended) = woken else { continue };
            let messages = self.conclude(ended?)?;
            if !messages.is_empty() {
                out.extend(messages);
                break;
            }
        }
        Ok(())
    }

    fn begin_polls(&mut self, queue: &Arc<Queue>, demand: usize) {
        while let Some(count) = self.window.open(demand) {
            let mut ask = self.unanswered.pop().unwrap_or_else(|| queue.ask(count));
            ask.count = count;
            let queue = queue.clone();
            self.polls.push(tokio::spawn(async move { (ask.clone(), queue.receive(ask).await) }));
        }
    }

    fn conclude(&mut self, (ask, result): Received) -> Result<Vec<Message<Delivery>>, Failure> {
        self.window.close(ask.count, result.as_ref().map_or(0, Vec::len));
        let messages = match result {
            Ok(messages) => messages,
            Err(failure) => {
                self.unanswered.extend((!failure.is_permanent()).then_some(ask));
                return self.back_off(failure).map(|()| Vec::new());
            }
        };
        self.note_success();
        self.has_received = true;
        self.empties = if messages.is_empty() { self.empties.saturating_add(1) } else { 0 };
        if self.empties > 0 && self.plan.wait_time == 0 {
            let first = self.plan.poll_interval;
            let waits = Backoff::exponential(first, first.saturating_mul(LONGEST_POLL_INTERVAL));
            self.pace.rest(waits.delay(self.empties).unwrap_or_default());
        }
        Ok(messages)
    }

    /// Lets the polls under way end, and hands back what they bring.
    fn begin_closing(&mut self) {
        if let (false, Ok(runtime)) = (self.polls.is_empty(), Handle::try_current()) {
            self.closing = Some(runtime.spawn(mem::take(&mut self.polls).for_each_concurrent(
                None,
                async |ended| {
                    if let Ok((_, Ok(mut messages))) = ended {
                        join_all(messages.iter_mut().map(Message::release)).await;
                    }
                },
            )));
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.begin_closing();
    }
}

impl Producer for Sqs {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        let plan = Plan::new(&self.options).map_err(Failure::permanent)?;
        let client = match self.client.clone() {
            Some(client) => client,
            None => {
                Client::new(&Box::pin(aws_config::load_defaults(BehaviorVersion::latest())).await)
            }
        };
        let client = api::without_retries(&client);
        let (trouble, window) = (
            Trouble::new(context.clone()),
            Window::new(plan.max_messages, plan.concurrent_receives),
        );
        let (queue, polls, unanswered, closing, has_received, empties, pace) = Default::default();
        let receiver = Receiver {
            plan,
            client,
            trouble,
            queue,
            window,
            polls,
            unanswered,
            closing,
            has_received,
            empties,
            pace,
        };
        self.receiver.insert(receiver).open().await
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        self.receiver.as_mut().ok_or("`init` was not called")?.produce(demand, out).await?;
        Ok(Flow::Continue)
    }

    async fn prepare_for_draining(&mut self, _: &mut Emitter<Self::Event>) -> Result<(), Failure> {
        self.receiver.iter_mut().for_each(Receiver::begin_closing);
        Ok(())
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        let Some(mut receiver) = self.receiver.take() else { return Ok(()) };
        receiver.begin_closing();
        if let Some(closing) = receiver.closing.take() {
            closing.await?;
        }
        if let Some(queue) = &receiver.queue {
            queue.acker.settled().await;
        }
        Ok(())
    }
}

/// Shows the options in force, with their defaults.
impl fmt::Debug for Sqs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sqs").field(&Plan::new(&self.options)).finish()
    }
}

use super::{
    Delivery,
    clients::Clients,
    inbox::Inbox,
    plan::Plan,
    queue::{Ask, Queue},
    window::Window,
};
use crate::{broker::status::Status, pace::Pace};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use stage_core::{Backoff, Emitter, Failure, Message, Outcome, Settlement};
use std::{future::pending, sync::Arc, time::Duration};
use tokio::{
    runtime::Handle,
    task::JoinHandle,
    time::{Instant, sleep},
};

/// How far the wait between empty polls grows, as a multiple of `poll_interval`.
const LONGEST_POLL_INTERVAL: u32 = 25;

/// Polls a queue for what is demanded. It is the producer once that has started.
pub(super) struct Receiver {
    plan: Plan,
    clients: Clients,
    status: Status,
    /// Absent while SQS is out of reach.
    queue: Option<Arc<Queue>>,
    window: Window,
    /// Tasks, so that none is ever abandoned: the server may be handing it messages.
    polls: FuturesUnordered<JoinHandle<Polled>>,
    inbox: Arc<Mutex<Inbox<Message<Delivery>>>>,
    /// Requests that got no proper answer, and are to be repeated as they were.
    unanswered: Vec<Ask>,
    has_received: bool,
    /// Replies in a row that were empty without having waited.
    empties: u32,
    pace: Pace,
}

/// A poll that has ended.
struct Polled {
    ask: Ask,
    took: Duration,
    /// How many messages it has put in the inbox.
    result: Result<usize, Failure>,
}

impl Receiver {
    pub(super) fn new(plan: Plan, clients: Clients, status: Status) -> Self {
        Self {
            window: Window::new(plan.max_messages, plan.concurrent_receives),
            plan,
            clients,
            status,
            queue: None,
            polls: FuturesUnordered::new(),
            inbox: Arc::new(Mutex::new(Inbox::new())),
            unanswered: Vec::new(),
            has_received: false,
            empties: 0,
            pace: Pace::default(),
        }
    }

    /// After a failure that may pass this gives `Ok`, and `produce` tries again.
    pub(super) async fn open(&mut self) -> Result<(), Failure> {
        match Queue::open(&self.clients, &self.plan, &self.status).await {
            Ok(queue) => {
                self.queue = Some(Arc::new(queue));
                self.note_success();
                Ok(())
            }
            Err(failure) => self.back_off(failure),
        }
    }

    pub(super) async fn produce(
        &mut self,
        demand: usize,
        out: &mut Emitter<Message<Delivery>>,
    ) -> Result<(), Failure> {
        while !out.context().is_stopping() {
            let messages = self.inbox.lock().open();
            if !messages.is_empty() {
                let bytes: usize = messages.iter().map(|it| it.data.size()).sum();
                out.context().report_message_size(bytes / messages.len());
                out.extend(messages);
                break;
            }
            let rest = self.pace.rest_left();
            match self.queue.clone().filter(|_| rest.is_zero()) {
                Some(queue) => self.begin_polls(&queue, demand),
                None if rest.is_zero() => {
                    let Some(opened) = out.until_stopped(self.open()).await else { break };
                    opened?;
                    // A pause may have come meanwhile.
                    break;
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
            if let Some(ended) = woken {
                self.conclude(ended?)?;
            }
            // A pause may have come at the same time. What is emitted then is stuck in the buffer.
            if out.until_interrupted(pending::<()>()).now_or_never().is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Until `produce` is called again, releases what the polls have brought and still bring.
    pub(super) fn hand_back(&mut self) {
        let unwanted = self.inbox.lock().close();
        release(unwanted);
    }

    /// Waits until the polls have ended and every message is settled.
    pub(super) async fn finish(mut self) -> Result<(), Failure> {
        self.hand_back();
        while let Some(ended) = self.polls.next().await {
            ended?;
        }
        if let Some(queue) = &self.queue {
            queue.settled().await;
        }
        Ok(())
    }

    fn begin_polls(&mut self, queue: &Arc<Queue>, demand: usize) {
        while let Some(count) = self.window.open(demand) {
            let mut ask = self.unanswered.pop().unwrap_or_else(|| queue.ask(count));
            ask.count = count;
            self.inbox.lock().begin_poll();
            let (queue, inbox) = (queue.clone(), self.inbox.clone());
            self.polls.push(tokio::spawn(async move {
                let began = Instant::now();
                let received = queue.receive(ask.clone()).await;
                let result = received.as_ref().map(Vec::len).map_err(Failure::clone);
                let unwanted = inbox.lock().end_poll(received.unwrap_or_default());
                release(unwanted);
                Polled { ask, took: began.elapsed(), result }
            }));
        }
    }

    fn conclude(&mut self, Polled { ask, took, result }: Polled) -> Result<(), Failure> {
        self.window.close(ask.count, *result.as_ref().unwrap_or(&0));
        let count = match result {
            Ok(count) => count,
            Err(failure) => {
                self.unanswered.extend((!failure.is_permanent()).then_some(ask));
                return self.back_off(failure);
            }
        };
        let was_resting = !self.pace.rest_left().is_zero();
        self.note_success();
        self.has_received = true;
        let wait = Duration::from_secs(self.plan.wait_time.into());
        if count > 0 || !wait.is_zero() && took >= wait / 2 {
            self.empties = 0;
            return Ok(());
        }
        // Polls that overlap come back empty together, and that counts once.
        self.empties = self.empties.saturating_add((!was_resting).into());
        let first = self.plan.poll_interval;
        let rests = Backoff::exponential(first, first.saturating_mul(LONGEST_POLL_INTERVAL));
        let rest = rests.delay(self.empties).unwrap_or_default();
        self.pace.rest(if wait.is_zero() { rest } else { rest.min(wait - took) });
        Ok(())
    }

    fn note_success(&mut self) {
        self.pace.note_success();
        self.status.note("receive", None);
    }

    /// A refusal ends the producer only while it has never worked: the setup is wrong then.
    fn back_off(&mut self, failure: Failure) -> Result<(), Failure> {
        let hopeless = failure.is_permanent() && !self.has_received;
        if hopeless || self.pace.back_off(&self.plan.backoff).is_none() {
            return Err(failure);
        }
        self.status.note("receive", Some(&failure));
        Ok(())
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let unwanted = self.inbox.lock().abandon();
        release(unwanted);
    }
}

/// In the background. The acker counts the messages as unsettled until that is done.
fn release(messages: Vec<Message<Delivery>>) {
    if let (false, Ok(runtime)) = (messages.is_empty(), Handle::try_current()) {
        let mut settlement = Settlement::new();
        for message in messages {
            settlement.add(message, Outcome::Released);
        }
        runtime.spawn(settlement.send());
    }
}

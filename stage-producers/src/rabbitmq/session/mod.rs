//! `drain` is how a session stops, `streams` what it does only on a stream, and `waiting` how it
//! makes room beside failing messages.

mod drain;
mod streams;
mod waiting;

use super::{
    Delivery,
    client::Client,
    delivery::DELIVERY_COUNT,
    feed::{Buffer, Order},
    plan::{Plan, Sharing},
    stream::{OFFSET, Position},
    subscription::{Received, Subscription, Terms},
    value::to_amqp,
};
use lapin::{options::QueueDeclareOptions, types::ShortString};
use parking_lot::Mutex;
use stage_core::{Failure, StageContext};
use std::{mem, sync::Arc, time::Duration};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

/// How long a pause keeps what was prefetched from other consumers.
const PAUSE_BEFORE_HANDING_BACK: Duration = Duration::from_secs(10);

/// How long demand may go unmet, for want of prefetch, before that is raised.
const WAIT_BEFORE_RAISING: Duration = Duration::from_millis(100);

/// What outlasts a connection.
#[derive(Clone)]
pub(super) struct Surroundings {
    pub(super) context: StageContext,
    pub(super) buffer: Arc<Buffer>,
    pub(super) orders: watch::Receiver<Order>,
    pub(super) position: Arc<Mutex<Position>>,
    pub(super) pause: Pause,
    /// Whether the queue is a stream, once the broker has been asked.
    pub(super) is_stream: Option<bool>,
}

/// What has happened in the present pause.
#[derive(Clone, Copy, Default)]
pub(super) struct Pause {
    has_handed_back: bool,
    has_timed_out: bool,
    /// To hold a message would only use up its deliveries, one for each `consumer_timeout`.
    stays_away: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Absent,
    /// A consumer that keeps the queue from expiring. It takes one message that no other can.
    Placeholder,
    Consuming,
}

/// Consumes on one connection as the producer orders, and keeps the deliveries in the buffer.
pub(super) struct Session {
    subscription: Subscription,
    client: Client,
    plan: Plan,
    around: Surroundings,
    role: Role,
    arrived: Vec<Delivery>,
    /// Some of what is held has had deliveries counted against it already.
    has_counted: bool,
    waiting_share: watch::Receiver<usize>,
    watched: Option<waiting::Watched>,
}

impl Session {
    pub(super) async fn open(
        client: Client,
        plan: Plan,
        around: Surroundings,
    ) -> Result<Self, Failure> {
        let position = around.position.clone();
        let subscription = Subscription::open(&client, &plan, &plan.queue, position).await?;
        let (role, arrived) = (Role::Absent, Vec::new());
        let waiting_share = around.context.waiting_share();
        let mut session = Self {
            subscription,
            client,
            plan,
            around,
            role,
            arrived,
            has_counted: false,
            waiting_share,
            watched: None,
        };
        let order = *session.around.orders.borrow();
        session.follow(order).await?;
        session.warn_unless_exclusive().await?;
        Ok(session)
    }

    /// Only a classic queue honours the flag. The others accept it, and ignore it.
    async fn warn_unless_exclusive(&self) -> Result<(), Failure> {
        let Plan { consume: (_, flags, _), is_quorum, is_stream, .. } = self.plan;
        if flags.exclusive
            && (is_quorum
                || is_stream
                || self.inspect().await?.is_some_and(|queue| queue.consumer_count() > 1))
        {
            tracing::warn!(
                queue = self.subscription.queue().as_str(),
                "this queue ignores `consume.exclusive`; give it `x-single-active-consumer`"
            );
        }
        Ok(())
    }

    /// Runs until it is closed on request, or is lost.
    pub(super) async fn run(&mut self) -> Result<(), Failure> {
        while let Err(failure) = self.serve().await {
            if failure.to_string().contains("acknowledgement on channel") {
                self.note_timeout();
            }
            // A new connection would mean a new queue.
            let wait = self.plan.backoff.delay(1).filter(|_| self.plan.owns_queue());
            let Some(wait) = wait.filter(|_| self.client.is_connected()) else {
                return Err(failure);
            };
            self.around.context.report_error(&failure);
            self.lose_messages();
            sleep(wait).await;
            self.replace_channel(self.subscription.queue().clone()).await?;
            self.around.context.report_recovered();
        }
        self.drain().await
    }

    /// Gives up the connection, and gives what outlasts it.
    pub(super) fn end(mut self) -> Surroundings {
        self.lose_messages();
        self.around
    }

    fn buffered(&self) -> usize {
        self.around.buffer.messages.update(|store| store.len())
    }

    /// Returns once a stop is ordered.
    async fn serve(&mut self) -> Result<(), Failure> {
        let mut due = None;
        loop {
            let order = *self.around.orders.borrow_and_update();
            if order >= Order::Drain {
                return Ok(());
            }
            self.follow(order).await?;
            self.has_counted &= self.subscription.held() > 0;
            let is_paused = order == Order::Pause;
            let is_limited = usize::from(self.plan.prefetch(0)) < self.plan.prefetch_limit();
            let wait = match is_paused {
                true => self.holds_only_unstarted().then_some(PAUSE_BEFORE_HANDING_BACK),
                false => (is_limited && self.is_starved()).then_some(WAIT_BEFORE_RAISING),
            };
            due = wait.map(|wait| due.unwrap_or_else(|| Instant::now() + wait));
            let may_be_clogged = self.may_be_clogged() && !is_paused;
            let look_at = if may_be_clogged { self.unclog().await? } else { None };
            let acks = self.subscription.acks().clone();
            tokio::select! {
                received = self.subscription.receive(&self.client, &mut self.arrived) => {
                    match received? {
                        Received::Progress => self.store().await?,
                        Received::Cancelled => self.recover_from_cancel().await?,
                    }
                }
                returned = acks.returned() => {
                    let again = returned.into_iter().map(|it| Delivery { redelivered: true, ..it });
                    self.push(again);
                }
                Ok(()) = self.around.orders.changed() => due = None,
                () = acks.replied(), if is_paused || due.is_some() => {}
                () = self.around.buffer.taken.notified(), if is_limited || may_be_clogged => {}
                Ok(()) = self.waiting_share.changed() => {}
                () = sleep_until(look_at.unwrap_or_else(Instant::now)), if look_at.is_some() => {}
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                    due = None;
                    if is_paused { self.hand_back().await? } else { self.raise_prefetch().await? }
                }
            }
        }
    }

    /// Has the consumer be what the order calls for.
    ///
    /// In a pause it stays as it is while it holds messages. To cancel it would let the next of
    /// single active consumers overtake those, and to start another would add to the prefetch.
    async fn follow(&mut self, order: Order) -> Result<(), Failure> {
        if order == Order::Consume {
            self.around.pause = Pause::default();
        }
        let must_stay = self.plan.sharing == Sharing::OneAtATime || self.is_stream();
        let role = match order {
            Order::Consume => Role::Consuming,
            Order::Pause if self.around.pause.stays_away => Role::Absent,
            Order::Pause
                if must_stay || self.role == Role::Consuming && self.is_at_work().await? =>
            {
                Role::Consuming
            }
            Order::Pause => Role::Placeholder,
            Order::Drain | Order::Close => self.role,
        };
        if mem::replace(&mut self.role, role) == role {
            return Ok(());
        }
        match role {
            Role::Absent => self.subscription.cancel(&self.client).await,
            Role::Placeholder => match self.consume(1).await {
                // A stream has no priorities, and needs no placeholder.
                Err(refusal) if refusal.to_string().contains("type rabbit_stream_queue") => {
                    self.around.is_stream = Some(true);
                    Box::pin(self.replace_channel(self.plan.queue.clone())).await
                }
                result => result,
            },
            Role::Consuming => self.consume(self.plan.prefetch(0)).await,
        }
    }

    /// Whether it holds messages, or the last acks have drawn more that are on their way.
    async fn is_at_work(&mut self) -> Result<bool, Failure> {
        if self.subscription.held() > 0 {
            return Ok(true);
        }
        let has_backlog = self.inspect().await?.is_some_and(|queue| queue.message_count() > 0);
        self.subscription.receive_ready(&self.client, &mut self.arrived)?;
        self.store().await?;
        Ok(has_backlog || self.subscription.held() > 0)
    }

    async fn consume(&mut self, prefetch: u16) -> Result<(), Failure> {
        let (mut tag, _, mut arguments) = self.plan.consume.clone();
        if self.role == Role::Placeholder {
            tag = ShortString::default();
            arguments.insert("x-priority".into(), i32::MIN.into());
        }
        let mut end = None;
        if self.is_stream() {
            let resume = self.around.position.lock().resume();
            arguments.extend(resume.map(|offset| (OFFSET.into(), offset)));
            end = self.end_of_stream().await?;
        }
        let terms = Terms { tag, prefetch, arguments: to_amqp("consume.arguments", &arguments)? };
        self.subscription.consume(&self.client, &self.plan, terms).await?;
        end.into_iter()
            .for_each(|(length, now)| self.around.position.lock().begin_at_end(length, now));
        Ok(())
    }

    /// The queue's counts, unless the broker refuses to tell.
    async fn inspect(&self) -> Result<Option<lapin::Queue>, Failure> {
        let queue = self.subscription.queue().clone();
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        let declare = async move |channel: lapin::Channel| {
            channel.queue_declare(queue, passive, Default::default()).await
        };
        self.client.ask(declare).await
    }

    /// A quorum queue does not count the consumers that wait for the single active one.
    async fn may_have_other_consumers(&self) -> Result<bool, Failure> {
        let others_wait = self.plan.sharing == Sharing::OneAtATime && self.plan.is_quorum;
        Ok(others_wait || self.inspect().await?.is_none_or(|queue| queue.consumer_count() > 1))
    }

    fn note_timeout(&mut self) {
        self.around.pause.has_timed_out = true;
        self.stay_away_if_timeouts_count();
    }

    /// A queue that was not declared shows that it counts deliveries only by a repeated one.
    fn stay_away_if_timeouts_count(&mut self) {
        let (pause, counts) = (&mut self.around.pause, self.plan.is_quorum || self.has_counted);
        let is_paused = *self.around.orders.borrow() == Order::Pause;
        if is_paused && pause.has_timed_out && counts && !self.plan.expires && !pause.stays_away {
            pause.stays_away = true;
            tracing::warn!(
                queue = self.subscription.queue().as_str(),
                "the pause has outlasted `consumer_timeout`, so the consumer is cancelled; \
                 if the queue can expire, put `x-expires` in `declare` to prevent this"
            );
        }
    }

    /// Moves what has arrived into the buffer.
    async fn store(&mut self) -> Result<(), Failure> {
        let has = |name| self.arrived.first().is_some_and(|it| it.headers.contains_key(name));
        if has(OFFSET) && !self.plan.is_stream && self.around.is_stream.is_none() {
            self.around.is_stream = Some(self.accepts_offset().await?);
        }
        self.has_counted |= self.arrived.iter().any(|it| it.headers.contains_key(DELIVERY_COUNT));
        self.stay_away_if_timeouts_count();
        if self.is_stream() {
            self.skip_repeats().await;
        }
        let bytes: usize = self.arrived.iter().map(|it| it.body.len()).sum();
        if let Some(mean) = bytes.checked_div(self.arrived.len()) {
            self.around.context.report_message_size(mean);
        }
        let mut arrived = mem::take(&mut self.arrived);
        self.push(arrived.drain(..));
        self.arrived = arrived;
        Ok(())
    }

    fn push(&self, deliveries: impl Iterator<Item = Delivery>) {
        let messages = deliveries.map(|delivery| self.subscription.message(delivery));
        self.around.buffer.messages.update(|store| messages.for_each(|it| store.push(it)));
    }

    /// Whoever empties the buffer holds all of the prefetch, which `prefetch_count` would raise.
    fn is_starved(&self) -> bool {
        self.buffered() == 0
            && self.subscription.is_full()
            && self.subscription.unsettled() >= self.subscription.held()
            && self.plan.prefetch(self.subscription.held()) > 0
    }

    /// A consumer's prefetch is fixed, and its tag and exclusive use are its own until it has gone.
    async fn raise_prefetch(&mut self) -> Result<(), Failure> {
        if self.plan.consume.1.exclusive || !self.plan.consume.0.is_empty() {
            self.subscription.cancel(&self.client).await?;
        }
        self.consume(self.plan.prefetch(self.subscription.held()).max(1)).await
    }

    fn holds_only_unstarted(&self) -> bool {
        let held = self.subscription.held();
        self.role != Role::Absent
            && !self.is_stream()
            && !self.has_counted
            && !self.around.pause.has_handed_back
            && held > 0
            && held == self.buffered()
    }

    /// Closing the channel ends the consumer and returns its messages at once, which keeps their order.
    async fn hand_back(&mut self) -> Result<(), Failure> {
        if self.may_have_other_consumers().await? && *self.around.orders.borrow() == Order::Pause {
            self.around.pause.has_handed_back = true;
            self.forget_messages();
            self.replace_channel(self.subscription.queue().clone()).await?;
        }
        Ok(())
    }

    /// The queue may be gone. Or the broker has taken the messages back, and keeps the old consumer
    /// for as long as its channel is open.
    async fn recover_from_cancel(&mut self) -> Result<(), Failure> {
        let (broker, queue) = (self.client.place(), self.subscription.queue().as_str());
        tracing::warn!(broker, queue, "the broker cancelled the consumer");
        if self.inspect().await?.is_none() {
            // What is held of a deleted queue is the only copy, so it is still handled.
            self.subscription.declare(&self.client, &self.plan).await?;
            (*self.around.position.lock(), self.role) = (Position::default(), Role::Absent);
            return Ok(());
        }
        self.note_timeout();
        self.lose_messages();
        self.replace_channel(self.subscription.queue().clone()).await
    }

    /// The old channel is closed only when the new one has a consumer.
    async fn replace_channel(&mut self, queue: ShortString) -> Result<(), Failure> {
        let position = self.around.position.clone();
        let new = Subscription::open(&self.client, &self.plan, &queue, position).await?;
        let _old = mem::replace(&mut self.subscription, new);
        self.role = Role::Absent;
        let order = *self.around.orders.borrow();
        self.follow(order).await
    }

    fn lose_messages(&mut self) {
        let count = self.forget_messages();
        self.around.context.report_lost_leases(count);
    }

    /// Gives how many had not been emitted.
    fn forget_messages(&mut self) -> usize {
        self.subscription.give_up();
        self.around.position.lock().lose_channel();
        let buffered = self.around.buffer.messages.update(|store| store.take_all());
        buffered.len() + mem::take(&mut self.arrived).len()
    }
}

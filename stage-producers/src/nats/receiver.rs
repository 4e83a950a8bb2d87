use super::{
    Delivery,
    caution::Caution,
    connection::{Connection, Unanswered},
    consumer::Consumer,
    dead_letters::DeadLetters,
    delivery::Metadata,
    inbox::Inbox,
    link::{Link, reply_subject},
    plan::Plan,
    pulls::{Need, Pulls},
    settler::{Settler, Token},
    unreadable,
};
use crate::{
    broker::{prefetch::Prefetch, round_trip::RoundTrip, status::Status},
    pace::Pace,
};
use async_nats::{StatusCode, Subject, Subscriber};
use futures::{FutureExt, StreamExt, future::OptionFuture};
use stage_core::{Acker, Failure, Message, Outcome, Settlement, StageContext};
use std::{convert::Infallible, future::pending, iter, mem, pin::pin, sync::Arc, time::Duration};
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// How long a pull waits for messages.
const LONG_POLL: Duration = Duration::from_secs(5);
/// How long after its expiry a pull is taken to be lost.
const GRACE: Duration = Duration::from_secs(2);
/// Pulls are withdrawn only after this much quiet, since the client drops what is still on its way.
const QUIET: Duration = Duration::from_millis(50);
/// The most messages that go to the inbox together.
const LONGEST_RUN: usize = 128;

/// Keeps the consumer open, and pulls from it what the inbox needs.
pub(super) struct Receiver {
    plan: Plan,
    context: StageContext,
    status: Status,
    round_trip: RoundTrip,
    inbox: Arc<Inbox>,
    link: Arc<Link>,
    acker: Acker<Settler>,
    connection: Option<Arc<Connection>>,
    /// When the consumer that was last open was created.
    created: Option<String>,
    /// Whether messages were waiting in the stream, when the server last said.
    has_backlog: bool,
    prefetch: Prefetch,
    caution: Caution,
    /// The sequence number of the latest message.
    last_arrived: u64,
    /// The last connection broke while it was pulling.
    was_cut: bool,
    pace: Pace,
}

/// A consumer that was found on a connection.
pub(super) struct Session {
    connection: Arc<Connection>,
    consumer: Consumer,
    /// Tells of its deletion, which a pull does only while one is open.
    deletions: Subscriber,
}

/// Why a subscription for pulls is given up, short of a failure.
enum Exit {
    Withdrawn,
    /// The server has not ended a pull in time. Perhaps the consumer is gone.
    Overdue,
}

impl Receiver {
    pub(super) fn new(plan: Plan, context: StageContext, inbox: Arc<Inbox>) -> Self {
        let (status, round_trip) = (Status::new(context.clone()), RoundTrip::new(context.clone()));
        let link = Arc::new(Link::new(&plan, context.clone(), round_trip.clone()));
        let dead_letters = DeadLetters::new(&plan, status.clone());
        let settler = Settler::new(link.clone(), dead_letters, &plan, context.clone());
        Self {
            acker: Acker::new(settler).on_success(plan.on_success),
            prefetch: Prefetch::new(plan.prefetch, Duration::from_millis(10), Instant::now()),
            plan,
            context,
            status,
            round_trip,
            inbox,
            link,
            connection: None,
            created: None,
            has_backlog: false,
            caution: Caution::default(),
            last_arrived: 0,
            was_cut: false,
            pace: Pace::default(),
        }
    }

    /// The first try. It fails on a refusal, and gives `None` if the server is out of reach.
    pub(super) async fn start(&mut self) -> Result<Option<Session>, Failure> {
        match self.open().await {
            Ok(session) => Ok(Some(session)),
            Err(failure) if failure.is_permanent() => Err(failure),
            Err(failure) => self.back_off(failure).map(|()| None),
        }
    }

    /// Receives until `stop`. It then hands back what was not emitted, and goes on reporting
    /// progress until every message is settled.
    pub(super) async fn run(mut self, session: Option<Session>, stop: impl Future<Output = ()>) {
        let (inbox, link, acker) = (self.inbox.clone(), self.link.clone(), self.acker.clone());
        let finish = async {
            stop.await;
            let unwanted = inbox.close();
            link.pulls_ended().await;
            let mut settlement = Settlement::new();
            for message in unwanted.into_iter().chain(inbox.close()) {
                settlement.add(message, Outcome::Released);
            }
            let _ = settlement.send().await;
            acker.settled().await;
            if let Ok(connection) = link.connection().await
                && let Err(error) = link.flush(&connection).await
            {
                tracing::warn!(%error, "the last acks are unconfirmed; their messages may come again");
            }
        };
        tokio::select! {
            () = finish => {}
            never = self.receive(session) => match never {},
            never = link.keep_alive() => match never {},
        }
    }

    async fn receive(&mut self, mut first: Option<Session>) -> Infallible {
        if first.is_none() {
            sleep(self.pace.rest_left()).await;
        }
        loop {
            let opened = match first.take() {
                Some(session) => Ok(session),
                None => self.open().await,
            };
            let (ending, mut deletions) = match opened {
                Ok(mut session) => (self.serve(&mut session).await, Some(session.deletions)),
                Err(failure) => (Err(failure), None),
            };
            self.link.set_pulling(false);
            let gave_up = ending.or_else(|failure| self.back_off(failure)).err();
            let rest = if gave_up.is_some() { Duration::MAX } else { self.pace.rest_left() };
            gave_up.into_iter().for_each(|failure| self.inbox.fail(failure));
            // Replies still go out meanwhile, and must not reach a new consumer of the same name.
            let watch = async {
                while let Some(Some(_)) =
                    OptionFuture::from(deletions.as_mut().map(|it| it.next())).await
                {
                    self.link.lose();
                }
                pending::<()>().await;
            };
            let _ = timeout(rest, watch).await;
        }
    }

    fn back_off(&mut self, failure: Failure) -> Result<(), Failure> {
        if self.pace.back_off(&self.plan.endpoint.backoff).is_none() {
            return Err(failure);
        }
        self.status.note("pull", Some(&failure));
        Ok(())
    }

    async fn open(&mut self) -> Result<Session, Failure> {
        self.link.detach();
        let connection = match self.connection.take().filter(|it| it.is_alive()) {
            Some(connection) => connection,
            None => Arc::new(Box::pin(Connection::open(&self.plan.endpoint)).await?),
        };
        self.connection = Some(connection.clone());
        let Plan { stream, consumer: name, .. } = &self.plan;
        let advisory = format!("$JS.EVENT.ADVISORY.CONSUMER.DELETED.{stream}.{name}");
        let deletions = connection.subscribe(advisory).await?;
        let budget = self.context.budget_share();
        let consumer = Consumer::open(&connection, &self.plan, budget).await?;
        let policy = self.plan.policy.limits_deliveries(consumer.max_deliver().is_some());
        self.acker = self.acker.clone().with_failure_policy(policy);
        if self.created.as_deref() != Some(consumer.created()) {
            self.link.lose();
            self.created = Some(consumer.created().to_owned());
            for problem in consumer.warnings(&self.plan, budget) {
                tracing::warn!(stage = self.context.name(), consumer = name, "{problem}");
            }
        }
        // Replies are not answered, so this is the time to learn that they would be refused.
        match self.link.flush(&connection).await {
            Err(denied @ Unanswered::Denied(_)) => return Err(Failure::permanent(denied)),
            flushed => flushed?,
        }
        self.has_backlog = consumer.has_backlog();
        self.caution.note_opened(Instant::now(), consumer.longest_wait());
        self.link.attach(connection.clone(), consumer.ack_wait());
        self.status.note("pull", None);
        Ok(Session { connection, consumer, deletions })
    }

    /// Gives `Ok` if the consumer should be looked up again at once.
    async fn serve(&mut self, session: &mut Session) -> Result<(), Failure> {
        let Session { connection, consumer, deletions } = session;
        let Plan { stream, consumer: name, .. } = &self.plan;
        let next = Subject::from(format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}"));
        let (denied, link) = (connection.denied(next.clone()), self.link.clone());
        let deleted = Failure::from(format!("the consumer `{name}` has been deleted"));
        let pulling = async {
            if mem::take(&mut self.was_cut) {
                let search = timeout(
                    self.plan.endpoint.timeout,
                    self.remove_unreadable(connection, consumer),
                );
                if let Ok(Ok(is_left)) = search.await {
                    self.caution.note_searched(is_left);
                }
            }
            while let Exit::Withdrawn = self.pull(connection, consumer, &next).await? {}
            Ok(())
        };
        let ending = tokio::select! {
            biased;
            Some(_) = deletions.next() => {
                link.lose();
                Err(deleted)
            }
            denied = denied => Err(denied.into()),
            ending = pulling => ending,
        };
        if !connection.is_alive() {
            self.caution.note_lost(Instant::now());
            self.was_cut = true;
        }
        ending
    }

    /// Rejects a message that the client cannot read, if there is one. Says whether it is left in
    /// the consumer instead, as it is when there is no place for its dead letter.
    async fn remove_unreadable(
        &self,
        connection: &Connection,
        consumer: &Consumer,
    ) -> Result<bool, Failure> {
        let found = unreadable::find(connection, &self.plan.stream, consumer, self.last_arrived);
        let Some(delivery) = found.await? else { return Ok(false) };
        let (sequence, stream) = (delivery.sequence(), &self.plan.stream);
        let reason = Failure::from(format!(
            "message {sequence} of the stream `{stream}` has headers that cannot be read"
        ));
        let Some(dead_letters) = self.acker.acknowledger().dead_letters() else {
            let fix = "delete it, or set `dead_letter_subject`";
            self.context.report_error(&format!("{reason}, and slows the consumer; {fix}").into());
            self.context.report_recovered();
            return Ok(true);
        };
        let written = dead_letters.write(Ok(connection), &[(&delivery, Some(&reason))]).await;
        if written.iter().any(Result::is_err) {
            return Ok(true);
        }
        tracing::warn!(stage = self.context.name(), "{reason}, so it is a dead letter");
        connection.request(reply_subject(&self.plan, sequence), "+TERM".into()).await?;
        Ok(false)
    }

    /// Pulls into one subscription. Ending that is the only way to withdraw a pull.
    async fn pull(
        &mut self,
        connection: &Connection,
        consumer: &Consumer,
        next: &Subject,
    ) -> Result<Exit, Failure> {
        let reply = Subject::from(connection.new_inbox());
        let mut incoming = connection.subscribe(reply.to_string()).await?;
        let expires = consumer.max_expires().map_or(LONG_POLL, |most| most.min(LONG_POLL));
        let (mut pulls, mut last_active) = (Pulls::new(consumer.max_batch()), Instant::now());
        let (mut timer, mut broken) = (pin!(sleep_until(last_active)), pin!(connection.broken()));
        // When a pull was sent that has messages waiting for it, and no other pull ahead of it.
        let mut timed = None;
        loop {
            let now = Instant::now();
            let need = self.need(now).filter(|_| connection.is_alive());
            let was_idle = !pulls.are_open();
            while let Some(batch) = need.and_then(|need| pulls.open(need)) {
                self.link.set_pulling(true);
                let body = format!(r#"{{"batch":{batch},"expires":{}}}"#, expires.as_nanos());
                connection.send(next.clone(), Some(reply.clone()), body.into()).await?;
                (last_active, timed) = (now, (was_idle && self.has_backlog).then_some(now));
            }
            self.link.set_pulling(pulls.are_open());
            let deadline = last_active + if need.is_some() { expires + GRACE } else { QUIET };
            // Putting off the timer is left until it is due, since that happens with each message.
            if deadline < timer.deadline() || timer.is_elapsed() {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                biased;
                first = incoming.next() => {
                    let first = first.ok_or(Unanswered::Broken)?;
                    last_active = Instant::now();
                    if let Some(sent) = timed.take().filter(|_| first.reply.is_some()) {
                        self.round_trip.note(last_active - sent);
                    }
                    let more = iter::from_fn(|| incoming.next().now_or_never().flatten());
                    let run = iter::once(first).chain(more).take(LONGEST_RUN);
                    let has_expired = self.accept(run, consumer, &mut pulls)?;
                    if has_expired && self.has_backlog {
                        self.look_for_stall(connection, consumer).await;
                    }
                }
                () = &mut broken => return Err(Unanswered::Broken.into()),
                () = self.inbox.changed() => {}
                () = &mut timer, if pulls.are_open() => match need {
                    _ if Instant::now() < deadline => {}
                    Some(_) => return Ok(Exit::Overdue),
                    None => break,
                },
            }
        }
        let _ = incoming.drain().await;
        while let Some(last) = incoming.next().await {
            self.accept(iter::once(last), consumer, &mut pulls)?;
        }
        // This has the server discard the withdrawn pulls. Server 2.9 would otherwise try one for
        // the next redelivery, count that as made, and repeat another message.
        let _ = Consumer::find(connection, &self.plan).await;
        Ok(Exit::Withdrawn)
    }

    /// Gives `None` if no pull should be open.
    fn need(&mut self, now: Instant) -> Option<Need> {
        let (demand, ready) = self.inbox.need().filter(|_| !self.context.is_stopping())?;
        Some(if self.caution.is_needed(now) {
            Need { demand: demand.min(1), prefetch: 0, ready }
        } else {
            Need { demand, prefetch: self.prefetch.update(self.link.acked(), now), ready }
        })
    }

    /// Puts the messages in the inbox. Says whether a pull has expired.
    fn accept(
        &mut self,
        run: impl Iterator<Item = async_nats::Message>,
        consumer: &Consumer,
        pulls: &mut Pulls,
    ) -> Result<bool, Failure> {
        let (mut messages, mut bytes, mut ending) = (Vec::new(), 0, Ok(false));
        for mut incoming in run {
            let reply = incoming.reply.take();
            if let Some((metadata, reply)) = reply.as_deref().and_then(Metadata::parse).zip(reply) {
                let async_nats::Message { subject, headers, payload, .. } = incoming;
                let delivery = Delivery::received(subject, headers, payload, metadata);
                (self.has_backlog, self.last_arrived) =
                    (delivery.pending() > 0, delivery.sequence());
                bytes += delivery.body().len();
                messages.extend(self.hold(delivery, reply, consumer));
                pulls.close(1);
            } else if incoming.status == Some(StatusCode::TIMEOUT) {
                let unmet =
                    incoming.headers.as_ref().and_then(|it| it.get("Nats-Pending-Messages"));
                pulls.close(unmet.and_then(|it| it.as_str().parse().ok()).unwrap_or(0));
                ending = ending.map(|_| true);
            } else if let Some(status) = incoming.status {
                let reason = incoming.description.as_deref().unwrap_or("no consumer answers");
                if reason == "Consumer Deleted" {
                    self.link.lose();
                }
                ending = Err(format!("the server has ended a pull: {reason} ({status})").into());
            }
        }
        if ending.is_ok() {
            self.pace.note_success();
        }
        if !messages.is_empty() {
            self.status.note("stall", None);
            self.prefetch.note_fetched(messages.len(), bytes);
            self.context.report_message_size(bytes / messages.len());
            self.inbox.put(messages);
        }
        ending
    }

    fn hold(
        &self,
        delivery: Delivery,
        reply: Subject,
        consumer: &Consumer,
    ) -> Option<Message<Delivery>> {
        let (hold, lease) = self.link.hold(delivery.sequence(), &reply)?;
        let receive_count = delivery.receive_count();
        let is_last = consumer.max_deliver().is_some_and(|most| u64::from(receive_count) >= most);
        let copy = self.plan.dead_letter_subject.as_ref().map(|_| Box::new(delivery.clone()));
        let message =
            self.acker.message(delivery, Token { hold, reply, receive_count, is_last, copy });
        Some(message.with_lease(lease).with_deliveries(receive_count))
    }

    /// The server does not say why a pull brings nothing. Messages that come meanwhile are not yet
    /// held, so the wait for its answer is short.
    async fn look_for_stall(&mut self, connection: &Connection, consumer: &Consumer) {
        let found = Consumer::find(connection, &self.plan);
        if let Ok(Ok(now)) = timeout(consumer.ack_wait() / 4, found).await {
            self.has_backlog = now.has_backlog();
            self.status.note("stall", now.stall().as_ref());
        }
    }
}

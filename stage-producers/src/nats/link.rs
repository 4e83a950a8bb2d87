use super::{
    connection::{Connection, Unanswered},
    held::{Held, Hold, Standing},
    plan::Plan,
};
use crate::broker::{
    renewal::{Lapse, Term, renew},
    round_trip::RoundTrip,
};
use async_nats::Subject;
use bytes::Bytes;
use parking_lot::Mutex;
use stage_core::{Failure, Lease, StageContext};
use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout},
};

const IN_PROGRESS: Bytes = Bytes::from_static(b"+WPI");
/// JetStream sets no limit on how long a message is held.
const NO_LIMIT: Duration = Duration::from_secs(10 * 365 * 86_400);

/// The way back to the consumer, for replies about held messages. It outlasts connections, since a
/// reply may go over another than its message came on.
pub(super) struct Link {
    /// A connection on which the consumer was found to be the one that the messages came from.
    connection: watch::Sender<Option<Arc<Connection>>>,
    ack_wait: Mutex<Duration>,
    held: Mutex<Held>,
    first_held: Notify,
    /// Keeps a report of progress from following a nak, whose delay it would undo.
    reporting: tokio::sync::Mutex<()>,
    is_pulling: watch::Sender<bool>,
    acked: AtomicU64,
    /// The subject for replies about a message whose number no stream reaches.
    nothing: Subject,
    timeout: Duration,
    context: StageContext,
    round_trip: RoundTrip,
}

#[derive(Clone, Copy)]
pub(super) enum Reply {
    Ack,
    Term,
    Nak(Duration),
}

/// Where to reply about a message that has not come with a subject for that.
pub(super) fn reply_subject(plan: &Plan, sequence: u64) -> Subject {
    format!("$JS.ACK.{}.{}.1.{sequence}.1.1.0", plan.stream, plan.consumer).into()
}

impl Link {
    pub(super) fn new(plan: &Plan, context: StageContext, round_trip: RoundTrip) -> Self {
        Self {
            connection: watch::Sender::default(),
            ack_wait: Mutex::new(plan.ack_wait),
            held: Mutex::default(),
            first_held: Notify::new(),
            reporting: tokio::sync::Mutex::default(),
            is_pulling: watch::Sender::default(),
            acked: AtomicU64::new(0),
            nothing: reply_subject(plan, i64::MAX as u64),
            timeout: plan.endpoint.timeout,
            context,
            round_trip,
        }
    }

    pub(super) fn attach(&self, connection: Arc<Connection>, ack_wait: Duration) {
        *self.ack_wait.lock() = ack_wait;
        self.connection.send_replace(Some(connection));
    }

    pub(super) fn detach(&self) {
        self.connection.send_replace(None);
    }

    /// The consumer has been deleted, and with it every claim on its messages.
    pub(super) fn lose(&self) {
        self.held.lock().lose();
    }

    pub(super) fn set_pulling(&self, now: bool) {
        self.is_pulling.send_if_modified(|before| std::mem::replace(before, now) != now);
    }

    /// Waits until no pull is open, which would take a message that is handed back.
    pub(super) async fn pulls_ended(&self) {
        let _ = self.is_pulling.subscribe().wait_for(|is_pulling| !is_pulling).await;
    }

    pub(super) fn acked(&self) -> u64 {
        self.acked.load(Relaxed)
    }

    /// Reports progress for a message from now on. Gives `None` if it is held already.
    pub(super) fn hold(&self, sequence: u64, reply: &Subject) -> Option<(Hold, Lease)> {
        let mut held = self.held.lock();
        let (is_first, hold) = (held.is_empty(), held.insert(sequence, reply));
        drop(held);
        if is_first {
            self.first_held.notify_one();
        }
        hold
    }

    pub(super) fn standing(&self, hold: Hold) -> Standing {
        self.held.lock().standing(hold)
    }

    /// Waits out a short outage, but not during a stop.
    pub(super) async fn connection(&self) -> Result<Arc<Connection>, Failure> {
        let alive = |it: &Option<Arc<Connection>>| it.clone().filter(|it| it.is_alive());
        if let Some(connection) = alive(&self.connection.borrow()) {
            return Ok(connection);
        }
        let mut changes = self.connection.subscribe();
        let attached = async { changes.wait_for(|it| alive(it).is_some()).await.ok()?.clone() };
        tokio::select! {
            attached = timeout(self.timeout, attached) => attached.ok().flatten(),
            () = self.context.stopped() => None,
        }
        .ok_or_else(|| "the NATS consumer is out of reach".into())
    }

    /// Ends the holds and queues the replies. If that fails, the server's `ack_wait` runs out.
    pub(super) async fn reply(
        &self,
        connection: Result<Arc<Connection>, Failure>,
        mut replies: Vec<(Hold, Subject, Reply)>,
    ) -> Result<(), Failure> {
        let has_naks = replies.iter().any(|it| matches!(it.2, Reply::Nak(_)));
        let _turn = if has_naks { Some(self.reporting.lock().await) } else { None };
        {
            let mut held = self.held.lock();
            replies.retain(|(hold, _, reply)| match held.remove(*hold) {
                Standing::Held => true,
                Standing::Lapsed => !matches!(reply, Reply::Nak(_)),
                Standing::Lost => false,
            });
        }
        if replies.is_empty() {
            return Ok(());
        }
        let connection = connection?;
        let acks = replies.iter().filter(|it| matches!(it.2, Reply::Ack)).count();
        self.acked.fetch_add(acks as u64, Relaxed);
        for (_, subject, reply) in replies {
            connection.send(subject, None, reply.payload()).await?;
        }
        Ok(())
    }

    /// Waits until the consumer has read every reply so far, which it does in their order.
    pub(super) async fn flush(&self, connection: &Connection) -> Result<(), Unanswered> {
        let began = Instant::now();
        connection.request(self.nothing.clone(), IN_PROGRESS).await?;
        self.round_trip.note(began.elapsed());
        Ok(())
    }

    /// Reports progress for all held messages at once. One that comes later has longer to live
    /// than the others, so their term serves for it too.
    pub(super) async fn keep_alive(&self) -> Infallible {
        loop {
            while self.held.lock().is_empty() {
                self.first_held.notified().await;
            }
            let (length, now) = (*self.ack_wait.lock(), Instant::now());
            let term = Term { length, expiry: now + length, limit: now + NO_LIMIT };
            if let Lapse::Expired = renew(term, || self.report_progress(length)).await {
                tracing::warn!(
                    stage = self.context.name(),
                    "progress was not reported within `ack_wait`; the held messages will come again"
                );
                self.held.lock().lapse();
            }
        }
    }

    /// Fails permanently when there is nothing to renew, or the term must change.
    async fn report_progress(&self, length: Duration) -> Result<Instant, Failure> {
        if self.held.lock().is_empty() {
            return Err(Failure::permanent("nothing is held"));
        }
        let connection = self.connection().await?;
        let (turn, began) = (self.reporting.lock().await, Instant::now());
        let replies = self.held.lock().replies();
        for subject in replies {
            connection.send(subject, None, IN_PROGRESS).await?;
        }
        drop(turn);
        self.flush(&connection).await?;
        if *self.ack_wait.lock() != length {
            return Err(Failure::permanent("`ack_wait` has changed"));
        }
        Ok(began + length)
    }
}

impl Reply {
    fn payload(&self) -> Bytes {
        match self {
            Self::Ack => Bytes::new(),
            Self::Term => Bytes::from_static(b"+TERM"),
            Self::Nak(delay) if delay.is_zero() => Bytes::from_static(b"-NAK"),
            Self::Nak(delay) => {
                format!("-NAK {{\"delay\":{}}}", delay.min(&NO_LIMIT).as_nanos()).into()
            }
        }
    }
}

use super::{
    DurableError, DurableErrorKind,
    table::{Fate, Row},
    writer::{Level, Writer},
};
use crate::log_limit::LogLimit;
use serde::de::DeserializeOwned;
use stage_core::{
    AckError, Acker, Acknowledger, Action, Emitter, Failure, Flow, Message, Producer, async_trait,
};
use std::{fmt, marker::PhantomData, mem, ops::Deref, time::Duration};
use tokio::{runtime::Handle, sync::watch};

const BLOCKING_POLL: Duration = Duration::from_millis(50);

/// The most items that one transaction hands out.
const MAX_TAKE: usize = 1024;

const STRANDED: &str = "an item could not be settled on disk; it comes again after a restart";

/// An item from a [`DurableQueue`](super::DurableQueue). It dereferences to the item.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery<T> {
    /// What was pushed.
    pub item: T,
    /// Its number in this queue, which no other item ever has.
    pub id: u64,
    /// How often it has been delivered, this time and those before a crash included.
    pub receive_count: u32,
}

impl<T> Delivery<T> {
    /// A first delivery of `item`, for tests of a handler.
    pub fn new(item: T) -> Self {
        Self { item, id: 0, receive_count: 1 }
    }
}

impl<T> Deref for Delivery<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.item
    }
}

/// Rows that are marked as out. If whoever asked for them has gone, they are released again.
struct Taken {
    rows: Vec<Row>,
    writer: Writer,
}

impl Drop for Taken {
    fn drop(&mut self) {
        let ids: Vec<u64> = self.rows.iter().map(|row| row.id).collect();
        if !ids.is_empty() {
            drop(self.writer.settle(ids, Fate::Released));
        }
    }
}

/// What to wait for when there was nothing to take.
pub(super) struct Drought {
    /// As it was before the look.
    level: watch::Receiver<Level>,
    next_due: Option<Duration>,
}

impl Drought {
    pub(super) async fn wait(mut self) {
        match self.next_due {
            // A thread in `blocking_pop` has no runtime, and so no timer.
            Some(due) if Handle::try_current().is_err() => {
                std::thread::sleep(due.min(BLOCKING_POLL))
            }
            Some(due) => drop(tokio::time::timeout(due, self.level.changed()).await),
            None => drop(self.level.changed().await),
        }
    }
}

pub(super) enum Take<T> {
    Some(Vec<Message<Delivery<T>>>),
    None(Drought),
    /// No item is left, even delayed or out. This says whether the queue is closed too.
    Empty(Drought, bool),
}

pub(super) async fn take<T: DeserializeOwned>(
    acker: &Acker<Writer>,
    max: usize,
) -> Result<Take<T>, DurableError> {
    let writer = acker.acknowledger();
    loop {
        let (mut level, returner) = (writer.level.clone(), writer.clone());
        level.mark_unchanged();
        let taken = writer.call_then(
            move |table, closed| Ok((table.take(max.min(MAX_TAKE))?, table.live, *closed)),
            |((rows, due), live, closed)| (Taken { rows, writer: returner }, due, live, closed),
        );
        let (mut taken, next_due, live, closed) = taken.await?;
        let drought = Drought { level, next_due };
        if taken.rows.is_empty() {
            return Ok(if live == 0 { Take::Empty(drought, closed) } else { Take::None(drought) });
        }
        let mut messages = Vec::new();
        for Row { id, deliveries: count, payload, .. } in mem::take(&mut taken.rows) {
            match serde_json::from_slice(&payload) {
                Ok(item) => {
                    let message = acker.message(Delivery { item, id, receive_count: count }, id);
                    messages.push(message.with_redelivered(count > 1));
                }
                Err(error) => {
                    warn_unreadable(writer, id);
                    drop(writer.settle(vec![id], Fate::Unreadable(error.to_string())));
                }
            }
        }
        if !messages.is_empty() {
            return Ok(Take::Some(messages));
        }
    }
}

fn warn_unreadable(writer: &Writer, id: u64) {
    // A change of type can make every item unreadable, and `set_aside` lists them all.
    static LOG: LogLimit = LogLimit::new();
    if LOG.allows() {
        let queue = writer.path.display();
        tracing::warn!(%queue, id, "an item no longer deserializes, and is set aside");
    }
}

#[async_trait]
impl Acknowledger for Writer {
    type Token = u64;

    async fn ack(&self, ids: Vec<u64>) -> Result<(), AckError> {
        self.settle(ids, Fate::Acked).await.map_err(AckError::new)
    }

    async fn reject(&self, ids: Vec<u64>) -> Result<(), AckError> {
        self.settle(ids, Fate::Rejected).await.map_err(AckError::new)
    }

    async fn requeue(&self, ids: Vec<u64>, delay: Duration) -> Result<(), AckError> {
        self.settle(ids, Fate::Requeued(delay)).await.map_err(AckError::new)
    }

    async fn release(&self, ids: Vec<u64>) -> Result<(), AckError> {
        self.settle(ids, Fate::Released).await.map_err(AckError::new)
    }
}

/// The producer that [`DurableQueue::producer`](super::DurableQueue::producer) makes.
///
/// It fails if the file cannot be written. Its unsettled items then come again after a restart.
/// Until the file is opened again, any other producer of the queue fails where it would wait.
pub struct DurableProducer<T> {
    acker: Acker<Writer>,
    until_empty: bool,
    items: PhantomData<fn() -> T>,
}

impl<T> DurableProducer<T> {
    pub(super) fn new(writer: Writer) -> Self {
        Self { acker: Acker::new(writer), until_empty: false, items: PhantomData }
    }

    /// Ends as soon as no item is left, without waiting for the queue to be closed.
    pub fn until_empty(self) -> Self {
        Self { until_empty: true, ..self }
    }

    /// What happens to a message that succeeded. By default it is acked, which deletes it.
    pub fn on_success(self, action: Action) -> Self {
        Self { acker: self.acker.on_success(action), ..self }
    }

    /// What happens to a message that failed. By default it is rejected, which sets it aside.
    pub fn on_failure(self, action: Action) -> Self {
        Self { acker: self.acker.on_failure(action), ..self }
    }
}

impl<T: DeserializeOwned + Send + 'static> Producer for DurableProducer<T> {
    type Event = Message<Delivery<T>>;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        loop {
            if self.acker.failures() > 0 {
                return Err(STRANDED.into());
            }
            let drought = match take(&self.acker, demand).await {
                Ok(Take::Some(messages)) => {
                    out.extend(messages);
                    return Ok(Flow::Continue);
                }
                Ok(Take::Empty(_, closed)) if closed || self.until_empty => return Ok(Flow::Done),
                Ok(Take::Empty(drought, _) | Take::None(drought)) => drought,
                Err(error) if error.kind() == DurableErrorKind::Closed => return Ok(Flow::Done),
                Err(error) => return Err(error.into()),
            };
            // After the take, so that a failure which this misses ends the wait.
            if self.acker.acknowledger().level.borrow().stranded {
                return Err(STRANDED.into());
            }
            if out.until_interrupted(drought.wait()).await.is_none() {
                return Ok(Flow::Continue);
            }
        }
    }
}

impl<T> fmt::Debug for DurableProducer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DurableProducer").field(&self.acker.acknowledger().path).finish()
    }
}

use super::{
    Delivery, DurableError, DurableErrorKind, DurableProducer, DurablePushError,
    delivery::Copier,
    json,
    pushers::Pushers,
    take::{STRANDED, Take, take},
    writer::Writer,
};
use crate::queue::block_on;
use serde::{Serialize, de::DeserializeOwned};
use stage_core::{Acker, Message, SettingError};
use std::{fmt, path::Path, sync::Arc, time::Duration};

/// A first-in, first-out queue in a SQLite file. Clones are the same queue.
///
/// Once a push has returned, its item survives a crash or a power cut, and is delivered until it is
/// acked or rejected. Items are stored as JSON. A thread of the queue's own does all the I/O, and
/// concurrent calls share a commit. Only one process at a time can have the file open.
///
/// ```
/// use stage_producers::durable::DurableQueue;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("mail.db");
/// let queue = DurableQueue::open(path).await?;
/// queue.push("welcome".to_owned()).await?;
///
/// let mut message = queue.pop().await?.ok_or("closed")?;
/// assert_eq!(message.data.item, "welcome");
/// message.ack().await?;
/// # Ok(())
/// # }
/// ```
pub struct DurableQueue<T> {
    acker: Acker<Writer>,
    capacity: usize,
    pushers: Arc<Pushers>,
    copy: Copier<T>,
}

/// An item that was rejected, or that no longer deserializes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAside<T> {
    /// Its number in the queue.
    pub id: u64,
    /// How often it was delivered.
    pub receive_count: u32,
    /// The item, if it deserializes.
    pub item: Option<T>,
    /// The item as it is stored.
    pub json: String,
    /// The failure that it was rejected for, with its step, or why it did not deserialize. `None`
    /// if it was rejected with no failure, or while the disk was full.
    pub reason: Option<String>,
}

enum Patience {
    None,
    Limited(Duration),
    Endless,
}

impl<T: Serialize + DeserializeOwned> DurableQueue<T> {
    /// Opens the queue at `path`, or creates it. Only the disk limits its size.
    ///
    /// Items that were out when it was last open come again. After a crash they come one at a time:
    /// while one is unsettled, no other item is delivered, up to a
    /// [timeout](Self::set_isolation_timeout). So if it crashes the process again, no other is
    /// counted as delivered.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self, DurableError> {
        Self::open_bounded(path, usize::MAX).await
    }

    /// Like [`open`](Self::open), but pushes wait while `capacity` items are unsettled.
    pub async fn open_bounded(
        path: impl AsRef<Path>,
        capacity: usize,
    ) -> Result<Self, DurableError> {
        let path = path.as_ref().to_owned();
        SettingError::check_count("capacity", capacity, usize::MAX)
            .map_err(|error| DurableError::new(DurableErrorKind::Setting, &path, error))?;
        let acker = Acker::new(Writer::open(path).await?);
        Ok(Self { acker, capacity, pushers: Arc::default(), copy: Delivery::copy })
    }

    /// Stores an item, waiting for room. If it is cancelled, the item may or may not be stored.
    ///
    /// It fails if the disk is full, if the file has been deleted or replaced, or if the item is
    /// seen to come back changed from JSON, as `Some(f64::NAN)` and `Some(None)` do.
    pub async fn push(&self, item: T) -> Result<(), DurablePushError<T>> {
        self.push_one(item, Patience::Endless).await
    }

    /// Stores an item, if there is room now. It still waits for the disk.
    pub async fn try_push(&self, item: T) -> Result<(), DurablePushError<T>> {
        self.push_one(item, Patience::None).await
    }

    /// Like [`push`](Self::push), but gives the item back if there is no room within `timeout`.
    pub async fn push_timeout(
        &self,
        item: T,
        timeout: Duration,
    ) -> Result<(), DurablePushError<T>> {
        self.push_one(item, Patience::Limited(timeout)).await
    }

    /// Like [`push`](Self::push), but blocks the thread. Not for async code.
    pub fn blocking_push(&self, item: T) -> Result<(), DurablePushError<T>> {
        block_on(self.push(item))
    }

    /// Like [`push`](Self::push), and stores all the items or none. If they are more than the
    /// capacity, it waits for the queue to be empty.
    pub async fn push_many(&self, items: Vec<T>) -> Result<(), DurablePushError<Vec<T>>> {
        let payloads = items.iter().map(|item| self.encode(item)).collect();
        self.store(payloads, Patience::Endless)
            .await
            .map_err(|error| DurablePushError { item: items, error })
    }

    async fn push_one(&self, item: T, patience: Patience) -> Result<(), DurablePushError<T>> {
        let payloads = self.encode(&item).map(|payload| vec![payload]);
        self.store(payloads, patience).await.map_err(|error| DurablePushError { item, error })
    }

    fn encode(&self, item: &T) -> Result<String, DurableError> {
        json::encode(item).map_err(|problem| {
            DurableError::new(DurableErrorKind::Unstorable, &self.writer().path, problem)
        })
    }

    async fn store(
        &self,
        payloads: Result<Vec<String>, DurableError>,
        patience: Patience,
    ) -> Result<(), DurableError> {
        let (payloads, writer, began): (Arc<[String]>, _, _) =
            (payloads?.into(), self.writer(), std::time::Instant::now());
        let most = self.capacity.saturating_sub(payloads.len());
        // Nobody goes past the pushers that are waiting.
        let mut overtakes = self.pushers.has_waiters();
        let mut turn = None;
        loop {
            let payloads = payloads.clone();
            let stored = writer.call(move |table| {
                match (table.state().is_closed(), table.state().live() <= most && !overtakes) {
                    (true, _) => Ok(None),
                    (_, false) => Ok(Some(false)),
                    _ => table.insert(&payloads).map(|()| Some(true)),
                }
            });
            if stored.await?.ok_or_else(|| writer.closed())? {
                return Ok(());
            }
            let room = async {
                if turn.is_none() {
                    turn = Some(self.pushers.wait_for_turn().await);
                }
                let _ =
                    writer.level.clone().wait_for(|level| level.live <= most || level.closed).await;
            };
            let refuse = |kind, problem| DurableError::new(kind, &writer.path, problem);
            match patience {
                Patience::None => return Err(refuse(DurableErrorKind::Full, "the queue is full")),
                Patience::Endless => room.await,
                Patience::Limited(limit) => {
                    tokio::time::timeout(limit.saturating_sub(began.elapsed()), room)
                        .await
                        .map_err(|_| {
                            refuse(DurableErrorKind::Timeout, "timed out waiting for room")
                        })?
                }
            }
            overtakes = false;
        }
    }

    /// Takes an item, waiting for one. It comes again unless its message is acked or rejected.
    ///
    /// Gives `None` once the queue is closed and empty. Cancelling it takes nothing.
    pub async fn pop(&self) -> Result<Option<Message<Delivery<T>>>, DurableError> {
        let mut messages = Vec::new();
        self.pop_many(&mut messages, 1).await.map(|_| messages.pop())
    }

    /// Like [`pop`](Self::pop), but gives up after `timeout`.
    pub async fn pop_timeout(
        &self,
        timeout: Duration,
    ) -> Result<Option<Message<Delivery<T>>>, DurableError> {
        let late = |_| {
            DurableError::new(
                DurableErrorKind::Timeout,
                &self.writer().path,
                "timed out waiting for an item",
            )
        };
        tokio::time::timeout(timeout, self.pop()).await.map_err(late)?
    }

    /// Like [`pop`](Self::pop), but blocks the thread. Not for async code.
    pub fn blocking_pop(&self) -> Result<Option<Message<Delivery<T>>>, DurableError> {
        block_on(self.pop())
    }

    /// Waits for an item, then adds up to `limit` to `buffer` and returns how many. That is 0 only
    /// if the queue is closed and empty, or `limit` is 0. Cancelling it takes nothing.
    pub async fn pop_many(
        &self,
        buffer: &mut Vec<Message<Delivery<T>>>,
        limit: usize,
    ) -> Result<usize, DurableError> {
        let before = buffer.len();
        while limit > 0 && buffer.len() == before {
            let (taken, seen) = take(&self.acker, limit).await?;
            match taken {
                Take::Some(messages) => buffer.extend(messages),
                Take::Empty(_) if seen.closed => break,
                Take::None(_) if self.can_never_end() => {
                    let path = &self.writer().path;
                    return Err(DurableError::new(DurableErrorKind::Storage, path, STRANDED));
                }
                Take::Empty(wait) | Take::None(wait) => wait.for_change().await,
            }
        }
        Ok(buffer.len() - before)
    }

    /// The queue is closed, and holds an item that will stay out.
    fn can_never_end(&self) -> bool {
        let level = self.writer().level.borrow();
        level.closed && level.stranded
    }

    /// Takes an item, if one is ready now. It still waits for the disk.
    ///
    /// `None` does not say that the queue has ended, as it does from [`pop`](Self::pop).
    pub async fn try_pop(&self) -> Result<Option<Message<Delivery<T>>>, DurableError> {
        let (Take::Some(mut messages), _) = take(&self.acker, 1).await? else { return Ok(None) };
        Ok(messages.pop())
    }

    /// Up to `limit` of the items that are set aside, oldest first, with ids above `after`.
    pub async fn set_aside(
        &self,
        after: u64,
        limit: usize,
    ) -> Result<Vec<SetAside<T>>, DurableError> {
        let rows = self.writer().call(move |table| table.list_aside(after, limit)).await?;
        let items = rows.into_iter().map(|row| SetAside {
            id: row.id,
            receive_count: row.deliveries,
            item: serde_json::from_slice(&row.payload).ok(),
            json: String::from_utf8_lossy(&row.payload).into_owned(),
            reason: row.reason,
        });
        Ok(items.collect())
    }
}

impl<T> DurableQueue<T> {
    fn writer(&self) -> &Writer {
        self.acker.acknowledger()
    }

    /// A producer of the items, which ends when the queue is closed and empty.
    pub fn producer(&self) -> DurableProducer<T> {
        DurableProducer::new(self.writer().clone(), self.copy)
    }

    /// Returns an item that is set aside to its old place in the queue. False if there is none.
    pub async fn requeue(&self, id: u64) -> Result<bool, DurableError> {
        self.writer().call(move |table| table.requeue_aside(id)).await
    }

    /// Deletes an item that is set aside. False if there is none.
    pub async fn remove(&self, id: u64) -> Result<bool, DurableError> {
        self.writer().call(move |table| table.remove_aside(id)).await
    }

    /// Writes a copy of the queue to a new file at `path`, while other calls go on.
    ///
    /// The copy is a queue in a single file, as of one moment during this call. It appears whole or
    /// not at all, and never replaces a file. If this is cancelled, the copy may or may not be made.
    ///
    /// ```
    /// use stage_producers::durable::DurableQueue;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let folder = folder.path();
    /// let queue = DurableQueue::open(folder.join("mail.db")).await?;
    /// queue.push("welcome".to_owned()).await?;
    /// queue.backup(folder.join("monday.db")).await?;
    ///
    /// let copy = DurableQueue::<String>::open(folder.join("monday.db")).await?;
    /// assert_eq!(copy.len(), 1);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<(), DurableError> {
        self.writer().backup(path.as_ref().to_owned()).await
    }

    /// How many items are ready, delayed or out. Those set aside do not count.
    pub fn len(&self) -> usize {
        self.writer().level.borrow().live
    }

    /// Whether no item is ready, delayed or out.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of items at which pushes wait, or `None` if it is unbounded.
    pub fn capacity(&self) -> Option<usize> {
        Some(self.capacity).filter(|&capacity| capacity < usize::MAX)
    }

    /// After a crash, how long an item that is delivered alone may hold up the others. When that
    /// runs out, the rest are delivered together.
    ///
    /// The default is a minute. Set it above your longest job, before you take an item. It is ten
    /// times as long after an item's second crash, and sixty times after later ones.
    pub fn set_isolation_timeout(&self, timeout: Duration) {
        drop(self.writer().call(move |table| {
            table.set_isolation_timeout(timeout);
            Ok(())
        }));
    }

    /// Refuses further pushes until the file is opened again. What it holds can still be taken.
    pub fn close(&self) {
        drop(self.writer().call(|table| {
            table.close();
            Ok(())
        }));
    }

    /// Whether a [`close`](Self::close) has taken effect.
    pub fn is_closed(&self) -> bool {
        self.writer().level.borrow().closed
    }

    /// Closes the file, and waits for that. Every later call fails, and messages that are still out
    /// come again at the next open. Dropping every handle and message closes the file too.
    pub async fn shutdown(&self) {
        self.writer().shutdown().await;
    }
}

impl<T> Clone for DurableQueue<T> {
    fn clone(&self) -> Self {
        Self { acker: self.acker.clone(), pushers: self.pushers.clone(), ..*self }
    }
}

impl<T> fmt::Debug for DurableQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DurableQueue")
            .field("path", &self.writer().path)
            .field("len", &self.len())
            .finish()
    }
}

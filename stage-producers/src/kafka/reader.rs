//! Takes records out of the client, which costs about as much as all the rest of their way.
//!
//! The producer does that itself when it finds none ready, so a lone record waits for no other
//! thread. While there are more, a thread reads ahead beside it.

use super::{
    Delivery,
    chunk::{Chunk, Record},
    group::Member,
};
use crate::log_limit::LogLimit;
use parking_lot::{Condvar, Mutex};
use rdkafka::{
    Message,
    consumer::base_consumer::PartitionQueue,
    message::{BorrowedHeaders, BorrowedMessage, Headers},
};
use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};
use tokio::sync::Notify;

/// How many bytes of a partition the thread reads ahead. It begins when half of them are taken.
const AHEAD: usize = 256 << 10;

/// The producer's end of one partition.
pub(super) struct Reader {
    feed: Arc<Feed>,
    read_ahead: Arc<ReadAhead>,
    /// The chunk that is being taken, and the index of its next record.
    current: Option<(Arc<Chunk>, usize)>,
}

struct Feed {
    topic: Arc<str>,
    partition: i32,
    /// Whoever reads keeps it locked until the records are `ready`, and so they are in order.
    queue: Mutex<Option<PartitionQueue<Member>>>,
    /// False only if the queue is empty.
    has_records: Arc<AtomicBool>,
    ready: Mutex<Ready>,
    /// Tells the producer that there may be more.
    changed: Arc<Notify>,
}

#[derive(Default)]
struct Ready {
    chunks: VecDeque<Arc<Chunk>>,
    size: usize,
    /// The thread is going to read more.
    is_requested: bool,
}

/// Keeps records from leaving a partition's queue in the client.
pub(super) struct QueueLock(Arc<Feed>);

impl QueueLock {
    pub(super) fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        let _locked = self.0.queue.lock();
        work()
    }
}

/// The partitions that the thread is to read.
#[derive(Default)]
pub(super) struct ReadAhead {
    /// With whether the thread is to end.
    requests: Mutex<(VecDeque<Arc<Feed>>, bool)>,
    requested: Condvar,
}

impl Reader {
    pub(super) fn new(
        (topic, partition): (Arc<str>, i32),
        mut queue: PartitionQueue<Member>,
        changed: Arc<Notify>,
        read_ahead: Arc<ReadAhead>,
    ) -> Self {
        let has_records = Arc::new(AtomicBool::new(true));
        let (flag, producer) = (has_records.clone(), changed.clone());
        queue.set_nonempty_callback(move || {
            flag.store(true, SeqCst);
            producer.notify_one();
        });
        let (queue, ready) = (Mutex::new(Some(queue)), Mutex::default());
        let feed = Arc::new(Feed { topic, partition, queue, has_records, ready, changed });
        Self { feed, read_ahead, current: None }
    }

    /// After `None`, the producer is told when there may be more.
    #[inline]
    pub(super) fn next(&mut self) -> Option<Delivery> {
        let (chunk, index) = match self.current.take() {
            Some(current) => current,
            None => (self.next_chunk()?, 0),
        };
        self.current = (index + 1 < chunk.len()).then(|| (chunk.clone(), index + 1));
        Some(Delivery::in_chunk(chunk, index))
    }

    fn next_chunk(&self) -> Option<Arc<Chunk>> {
        let feed = &self.feed;
        if feed.ready.lock().chunks.is_empty() && feed.has_records.load(SeqCst) {
            feed.read(feed.queue.try_lock()?.as_ref());
        }
        let mut ready = feed.ready.lock();
        let chunk = ready.chunks.pop_front()?;
        ready.size -= chunk.size();
        if ready.size < AHEAD / 2 && !ready.is_requested && feed.has_records.load(SeqCst) {
            ready.is_requested = true;
            self.read_ahead.requests.lock().0.push_back(feed.clone());
            self.read_ahead.requested.notify_one();
        }
        Some(chunk)
    }

    pub(super) fn queue_lock(&self) -> QueueLock {
        QueueLock(self.feed.clone())
    }

    /// Whether every record that has left the client has been taken.
    pub(super) fn is_caught_up(&self) -> bool {
        let Feed { queue, ready, .. } = &*self.feed;
        self.current.is_none() && !queue.is_locked() && ready.lock().chunks.is_empty()
    }

    /// Whether every record that the client has fetched has been taken.
    pub(super) fn is_drained(&self) -> bool {
        !self.feed.has_records.load(SeqCst) && self.is_caught_up()
    }
}

/// If the partition comes back, the client fills the same queue. The thread must not read that.
impl Drop for Reader {
    fn drop(&mut self) {
        self.feed.queue.lock().take();
    }
}

impl Feed {
    /// Makes a chunk ready, or two. Says whether the queue may have more.
    fn read(&self, queue: Option<&PartitionQueue<Member>>) -> bool {
        let Some(queue) = queue else { return false };
        let start = |record: &Record<'_>| Chunk::new(self.topic.clone(), self.partition, record);
        let Some(mut chunk) = self.poll(queue).map(|it| start(&parts(&it))) else { return false };
        // A record cannot be put back, so the one that does not fit is a chunk of its own.
        let mut rest = None;
        while rest.is_none()
            && !chunk.is_full()
            && let Some(message) = self.poll(queue)
        {
            let record = parts(&message);
            rest = (!chunk.try_push(&record)).then(|| start(&record));
        }
        let mut ready = self.ready.lock();
        for chunk in [Some(chunk), rest].into_iter().flatten() {
            ready.size += chunk.size();
            ready.chunks.push_back(Arc::new(chunk));
        }
        self.has_records.load(SeqCst)
    }

    /// An error needs no handling here, as the client tells the member of it too.
    #[inline]
    fn poll<'a>(&self, queue: &'a PartitionQueue<Member>) -> Option<BorrowedMessage<'a>> {
        let mut is_flagged = self.has_records.load(SeqCst);
        is_flagged.then_some(())?;
        loop {
            let polled = queue.poll(Duration::ZERO);
            if polled.is_some() && !is_flagged {
                self.has_records.store(true, SeqCst);
                is_flagged = true;
            }
            match polled {
                Some(Ok(record)) if record.offset() >= 0 => return Some(record),
                Some(_) => {}
                // A record that came just before the flag was cleared would set it no more.
                None if is_flagged => {
                    self.has_records.store(false, SeqCst);
                    is_flagged = false;
                }
                None => return None,
            }
        }
    }
}

impl ReadAhead {
    /// The thread's work, until [`stop`](Self::stop).
    pub(super) fn run(&self) {
        while let Some(feed) = self.next_request() {
            while feed.ready.lock().size < AHEAD {
                let has_more = feed.read(feed.queue.lock().as_ref());
                // The producer may have found the queue locked.
                if feed.ready.lock().chunks.len() <= 2 {
                    feed.changed.notify_one();
                }
                if !has_more {
                    break;
                }
            }
            feed.ready.lock().is_requested = false;
        }
    }

    fn next_request(&self) -> Option<Arc<Feed>> {
        let mut requests = self.requests.lock();
        self.requested
            .wait_while(&mut requests, |(feeds, is_stopped)| feeds.is_empty() && !*is_stopped);
        let (feeds, is_stopped) = &mut *requests;
        feeds.pop_front().filter(|_| !*is_stopped)
    }

    pub(super) fn stop(&self) {
        self.requests.lock().1 = true;
        self.requested.notify_one();
    }
}

#[inline]
fn parts<'a>(message: &'a BorrowedMessage<'_>) -> Record<'a> {
    Record {
        offset: message.offset(),
        timestamp: message.timestamp().to_millis(),
        key: message.key(),
        headers: message.headers().map(headers).unwrap_or_default(),
        payload: message.payload(),
    }
}

/// rdkafka panics on a name that is not UTF-8, and has no other way to that header.
fn headers(headers: &BorrowedHeaders) -> Vec<(&str, Option<&[u8]>)> {
    let read = |index| {
        let header =
            catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).unwrap_or_else(|_| {
                static LOG: LogLimit = LogLimit::new();
                if LOG.allows() {
                    tracing::warn!("a Kafka header is left out, as its name is not UTF-8");
                }
                None
            })?;
        Some((header.key, header.value))
    };
    (0..headers.count()).filter_map(read).collect()
}

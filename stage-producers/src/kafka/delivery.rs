use crate::log_limit::LogLimit;
use rdkafka::{
    Message,
    message::{BorrowedHeaders, BorrowedMessage, Headers},
};
use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, SystemTime},
};

/// A record from Kafka. Clones share its bytes.
///
/// ```
/// use stage_producers::kafka::Delivery;
///
/// // One for a test of a handler.
/// let delivery = Delivery::new("hello").with_key("user-7").with_header("tenant", "a");
/// assert_eq!(delivery.payload(), Some(&b"hello"[..]));
/// assert_eq!(Delivery::tombstone("user-7").payload(), None);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    record: Arc<Record>,
    failures: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Record {
    topic: Arc<str>,
    partition: i32,
    offset: i64,
    /// In milliseconds since 1970.
    timestamp: Option<i64>,
    key: Option<Box<[u8]>>,
    headers: Vec<Header>,
    payload: Option<Box<[u8]>>,
}

type Header = (String, Option<Box<[u8]>>);

impl Delivery {
    /// A record with this payload and nothing else.
    pub fn new(payload: impl Into<Vec<u8>>) -> Self {
        Self::of(Record { payload: Some(payload.into().into()), ..Record::default() })
    }

    /// A record with this key and no payload.
    pub fn tombstone(key: impl Into<Vec<u8>>) -> Self {
        Self::of(Record::default()).with_key(key)
    }

    fn of(record: Record) -> Self {
        Self { record: Arc::new(record), failures: 0 }
    }

    fn with(mut self, change: impl FnOnce(&mut Record)) -> Self {
        change(Arc::make_mut(&mut self.record));
        self
    }

    /// The same record with this key.
    #[must_use]
    pub fn with_key(self, key: impl Into<Vec<u8>>) -> Self {
        self.with(|record| record.key = Some(key.into().into()))
    }

    /// The same record with one more header.
    #[must_use]
    pub fn with_header(self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        self.with(|record| record.headers.push((name.into(), Some(value.into().into()))))
    }

    /// The same record in another place.
    #[must_use]
    pub fn with_position(self, topic: &str, partition: i32, offset: i64) -> Self {
        self.with(|it| (it.topic, it.partition, it.offset) = (topic.into(), partition, offset))
    }

    /// The same record with this timestamp, cut to milliseconds.
    #[must_use]
    pub fn with_timestamp(self, time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).ok();
        self.with(|it| it.timestamp = since.and_then(|since| since.as_millis().try_into().ok()))
    }

    /// The topic.
    pub fn topic(&self) -> &str {
        &self.record.topic
    }

    /// The partition's number.
    pub fn partition(&self) -> i32 {
        self.record.partition
    }

    /// Its place in the partition.
    pub fn offset(&self) -> i64 {
        self.record.offset
    }

    /// When it was created or appended, as the topic is set up.
    pub fn timestamp(&self) -> Option<SystemTime> {
        let millis = self.record.timestamp?.try_into().ok()?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis))
    }

    /// The key, if it has one.
    pub fn key(&self) -> Option<&[u8]> {
        self.record.key.as_deref()
    }

    /// The payload. A tombstone has none, which is not the same as an empty one.
    pub fn payload(&self) -> Option<&[u8]> {
        self.record.payload.as_deref()
    }

    /// The headers in order. A name can come several times, and a value can be null.
    pub fn headers(&self) -> impl DoubleEndedIterator<Item = (&str, Option<&[u8]>)> {
        self.record.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref()))
    }

    /// The value of the last header with this name.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers().rfind(|header| header.0 == name)?.1
    }

    /// 1, plus how often it has been requeued since this process read it.
    pub fn receive_count(&self) -> u32 {
        self.failures.saturating_add(1)
    }

    /// The bytes of its key, headers and payload.
    pub(super) fn size(&self) -> usize {
        let length = |bytes: Option<&[u8]>| bytes.map_or(0, <[u8]>::len);
        let headers = self.headers().map(|(name, value)| name.len() + length(value));
        length(self.key()) + length(self.payload()) + headers.sum::<usize>()
    }

    pub(super) fn count_failure(&mut self) {
        self.failures = self.failures.saturating_add(1);
    }

    pub(super) fn from_record(topic: &Arc<str>, record: &BorrowedMessage<'_>) -> Self {
        Self::of(Record {
            topic: topic.clone(),
            partition: record.partition(),
            offset: record.offset(),
            timestamp: record.timestamp().to_millis(),
            key: record.key().map(Box::from),
            headers: record.headers().map(read_headers).unwrap_or_default(),
            payload: record.payload().map(Box::from),
        })
    }
}

/// rdkafka panics on a name that is not UTF-8, and has no other way to that header.
fn read_headers(headers: &BorrowedHeaders) -> Vec<Header> {
    let read = |index| {
        let header =
            catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).unwrap_or_else(|_| {
                static LOG: LogLimit = LogLimit::new();
                if LOG.allows() {
                    tracing::warn!("a Kafka header is left out, as its name is not UTF-8");
                }
                None
            })?;
        Some((header.key.into(), header.value.map(Box::from)))
    };
    (0..headers.count()).filter_map(read).collect()
}

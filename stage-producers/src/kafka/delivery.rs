use super::chunk::{Chunk, Record};
use std::{
    borrow::Cow,
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

/// A record from Kafka.
///
/// It shares its memory with its clones, and with up to 8 KiB of neighbouring records. To keep a
/// small part of many records for long, copy that part.
///
/// ```
/// use stage_producers::kafka::Delivery;
///
/// // One for a test of a handler.
/// let delivery = Delivery::new("hello").with_key("user-7").with_header("tenant", "a");
/// assert_eq!(delivery.payload(), Some(&b"hello"[..]));
/// assert_eq!(Delivery::tombstone("user-7").payload(), None);
/// ```
#[derive(Clone)]
pub struct Delivery {
    chunk: Arc<Chunk>,
    index: u32,
    receive_count: u32,
}

impl Delivery {
    /// A record with this payload and nothing else.
    pub fn new(payload: impl Into<Vec<u8>>) -> Self {
        Self::alone(&Record { payload: Some(&payload.into()), ..Record::default() })
    }

    /// A record with this key and no payload.
    pub fn tombstone(key: impl Into<Vec<u8>>) -> Self {
        Self::alone(&Record { key: Some(&key.into()), ..Record::default() })
    }

    fn alone(record: &Record<'_>) -> Self {
        Self::in_chunk(Arc::new(Chunk::new("".into(), 0, record)), 0)
    }

    #[inline]
    pub(super) fn in_chunk(chunk: Arc<Chunk>, index: usize) -> Self {
        Self { chunk, index: index as u32, receive_count: 1 }
    }

    fn record(&self) -> Record<'_> {
        self.chunk.record(self.index as usize)
    }

    fn with(&self, topic: &str, partition: i32, record: &Record<'_>) -> Self {
        let chunk = Arc::new(Chunk::new(topic.into(), partition, record));
        Self { chunk, index: 0, ..*self }
    }

    /// The same record with this key.
    #[must_use]
    pub fn with_key(self, key: impl Into<Vec<u8>>) -> Self {
        let key = key.into();
        self.with(self.topic(), self.partition(), &Record { key: Some(&key), ..self.record() })
    }

    /// The same record with one more header.
    #[must_use]
    pub fn with_header(self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        let (name, value) = (name.into(), value.into());
        let mut record = self.record();
        record.headers.push((&name, Some(&value)));
        self.with(self.topic(), self.partition(), &record)
    }

    /// The same record in another place.
    #[must_use]
    pub fn with_position(self, topic: &str, partition: i32, offset: i64) -> Self {
        self.with(topic, partition, &Record { offset, ..self.record() })
    }

    /// The same record with this timestamp, cut to milliseconds.
    #[must_use]
    pub fn with_timestamp(self, time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).ok();
        let timestamp = since.and_then(|since| since.as_millis().try_into().ok());
        self.with(self.topic(), self.partition(), &Record { timestamp, ..self.record() })
    }

    /// The same record with this [`receive_count`](Self::receive_count).
    #[must_use]
    pub fn with_receive_count(self, receive_count: u32) -> Self {
        Self { receive_count, ..self }
    }

    /// The topic.
    pub fn topic(&self) -> &str {
        &self.chunk.topic
    }

    /// The partition's number.
    pub fn partition(&self) -> i32 {
        self.chunk.partition
    }

    /// Its place in the partition.
    #[inline]
    pub fn offset(&self) -> i64 {
        self.chunk.offset(self.index as usize)
    }

    /// When it was created or appended, as the topic is set up.
    pub fn timestamp(&self) -> Option<SystemTime> {
        let millis = self.chunk.timestamp(self.index as usize)?.try_into().ok()?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis))
    }

    /// The key, if it has one.
    #[inline]
    pub fn key(&self) -> Option<&[u8]> {
        self.chunk.key(self.index as usize)
    }

    /// The payload. A tombstone has none, which is not the same as an empty one.
    #[inline]
    pub fn payload(&self) -> Option<&[u8]> {
        self.chunk.payload(self.index as usize)
    }

    /// The payload, under the name that every broker's delivery has. A tombstone's is empty.
    #[inline]
    pub fn body(&self) -> &[u8] {
        self.payload().unwrap_or_default()
    }

    /// The headers in order. A name can come several times, and a value can be null.
    pub fn headers(&self) -> impl DoubleEndedIterator<Item = (&str, Option<&[u8]>)> {
        self.chunk.headers(self.index as usize)
    }

    /// The value of the last header with this name.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers().rfind(|header| header.0 == name)?.1
    }

    /// 1, plus how often it has been requeued since this process read it.
    ///
    /// A record that waits in a pipeline for its next try is not requeued. To count those tries too,
    /// use [`Message::deliveries`](crate::Message::deliveries).
    #[inline]
    pub fn receive_count(&self) -> u32 {
        self.receive_count
    }

    /// The bytes of its key, headers and payload.
    pub(super) fn size(&self) -> usize {
        self.record().size()
    }

    /// The mean size of the records that share its memory.
    pub(super) fn usual_size(&self) -> usize {
        self.chunk.size() / self.chunk.len()
    }

    pub(super) fn origin(&self) -> String {
        format!("{}/{}@{}", self.topic(), self.partition(), self.offset())
    }

    pub(super) fn count_failure(&mut self) {
        self.receive_count = self.receive_count.saturating_add(1);
    }
}

/// The id is the header `message_id`. A header that is null is empty.
impl crate::Record for Delivery {
    fn body(&self) -> &[u8] {
        self.body()
    }

    fn key(&self) -> Option<&[u8]> {
        self.key()
    }

    fn id(&self) -> Option<Cow<'_, str>> {
        self.header("message_id").map(String::from_utf8_lossy)
    }

    fn headers(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, [u8]>)> {
        self.headers().map(|(name, value)| (name.into(), value.unwrap_or_default().into()))
    }
}

impl PartialEq for Delivery {
    fn eq(&self, other: &Self) -> bool {
        (self.topic(), self.partition(), self.receive_count, self.record())
            == (other.topic(), other.partition(), other.receive_count, other.record())
    }
}

impl Eq for Delivery {}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Delivery").field("topic", &self.topic()))
            .field("partition", &self.partition())
            .field("record", &self.record())
            .field("receive_count", &self.receive_count)
            .finish()
    }
}

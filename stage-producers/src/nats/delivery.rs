use crate::{Record, publish::Outgoing};
use async_nats::{HeaderMap, Subject};
use bytes::Bytes;
use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

/// A message from a JetStream consumer. Clones share its body.
///
/// It converts into an [`Outgoing`] with its body and headers. Those that begin with `Nats-` are
/// left out, since they would be orders to the next stream.
///
/// ```
/// use stage_producers::nats::Delivery;
///
/// // One for a test of a handler.
/// let delivery = Delivery::new("hello").with_subject("orders.new").with_header("tenant", "a");
/// assert_eq!((delivery.body(), delivery.header("tenant")), (&b"hello"[..], Some(&b"a"[..])));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    subject: Subject,
    headers: Vec<(String, Vec<u8>)>,
    body: Bytes,
    metadata: Metadata,
}

/// What the server says about a delivery, in the subject for its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Metadata {
    receive_count: u32,
    sequence: u64,
    /// In nanoseconds since 1970.
    timestamp: u64,
    pending: u64,
}

impl Metadata {
    /// Reads `$JS.ACK.stream.consumer.count.sequence.delivery.time.pending`. A longer form has a
    /// domain and an account before the stream, and may have more at the end.
    pub(super) fn parse(reply: &str) -> Option<Self> {
        let rest = reply.strip_prefix("$JS.ACK.")?;
        let is_short = rest.bytes().filter(|&it| it == b'.').count() == 6;
        let mut parts = rest.split('.').skip(if is_short { 2 } else { 4 });
        let mut number = || parts.next()?.parse::<u64>().ok();
        let (count, sequence, _, timestamp) = (number()?, number()?, number()?, number()?);
        let receive_count = count.try_into().unwrap_or(u32::MAX);
        Some(Self { receive_count, sequence, timestamp, pending: number().unwrap_or(0) })
    }
}

impl Delivery {
    /// A first delivery with this body and nothing else.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        let metadata = Metadata { receive_count: 1, ..Metadata::default() };
        Self::received("".into(), None, body.into().into(), metadata)
    }

    pub(super) fn received(
        subject: Subject,
        headers: Option<HeaderMap>,
        body: Bytes,
        metadata: Metadata,
    ) -> Self {
        let headers = (headers.iter().flat_map(HeaderMap::iter)).flat_map(|(name, values)| {
            values.iter().map(|it| (name.to_string(), it.as_str().into()))
        });
        let mut headers = Vec::from_iter(headers);
        headers.sort_by(|a, b| a.0.cmp(&b.0));
        Self { subject, headers, body, metadata }
    }

    /// Sets the subject.
    #[must_use]
    pub fn with_subject(mut self, subject: impl Into<String>) -> Self {
        self.subject = subject.into().into();
        self
    }

    /// Adds a header.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the [`sequence`](Self::sequence).
    #[must_use]
    pub fn with_sequence(mut self, sequence: u64) -> Self {
        self.metadata.sequence = sequence;
        self
    }

    /// Sets the [`timestamp`](Self::timestamp).
    #[must_use]
    pub fn with_timestamp(mut self, time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.metadata.timestamp = since.as_nanos().try_into().unwrap_or(u64::MAX);
        self
    }

    /// Sets the [`receive_count`](Self::receive_count).
    #[must_use]
    pub fn with_receive_count(mut self, receive_count: u32) -> Self {
        self.metadata.receive_count = receive_count;
        self
    }

    /// The body, which may be empty.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The subject that it was published to.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The first value of the header with exactly this name.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers().find(|header| header.0 == name).map(|header| header.1)
    }

    /// Every header. A name comes once for each of its values.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.headers.iter().map(|(name, value)| (&**name, &**value))
    }

    /// Its number in the stream, which is the same in each delivery.
    pub fn sequence(&self) -> u64 {
        self.metadata.sequence
    }

    /// When the stream stored it. Only one that was made for a test can have none.
    pub fn timestamp(&self) -> Option<SystemTime> {
        let nanos = Some(self.metadata.timestamp).filter(|&it| it > 0)?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(nanos))
    }

    /// How often the consumer has delivered it, counted from 1.
    pub fn receive_count(&self) -> u32 {
        self.metadata.receive_count
    }

    /// How many messages the consumer had yet to deliver after this one.
    pub fn pending(&self) -> u64 {
        self.metadata.pending
    }
}

/// The name of the message with this number.
pub(super) fn origin(stream: &str, sequence: u64) -> String {
    format!("{stream}@{sequence}")
}

/// The id is the `Nats-Msg-Id`. Headers that begin with `Nats-` are left out.
impl Record for Delivery {
    fn body(&self) -> &[u8] {
        &self.body
    }

    fn id(&self) -> Option<Cow<'_, str>> {
        self.header("Nats-Msg-Id").map(String::from_utf8_lossy)
    }

    fn headers(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, [u8]>)> {
        let own = self.headers().filter(|(name, _)| !name.starts_with("Nats-"));
        own.map(|(name, value)| (name.into(), value.into()))
    }
}

impl From<&Delivery> for Outgoing {
    fn from(delivery: &Delivery) -> Self {
        Record::headers(delivery)
            .fold(Self::new(delivery.body()), |all, (name, value)| all.with_header(name, value))
    }
}

impl From<Delivery> for Outgoing {
    fn from(delivery: Delivery) -> Self {
        Self::from(&delivery)
    }
}

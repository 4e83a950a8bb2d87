use super::{Table, Value, stream::OFFSET};
use crate::Record;
use std::{borrow::Cow, collections::BTreeMap};

/// The header in which a quorum queue counts a message's earlier deliveries.
pub(super) const DELIVERY_COUNT: &str = "x-delivery-count";

/// A message from RabbitMQ: its body, and all that AMQP says about it.
///
/// ```
/// use stage_producers::rabbitmq::Delivery;
///
/// // One for a test of a handler.
/// let mut delivery = Delivery::new("hello");
/// delivery.headers.insert("tenant".into(), 7.into());
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Delivery {
    /// The payload.
    pub body: Vec<u8>,
    /// The exchange that it was published to. Empty for the default one.
    pub exchange: String,
    /// The routing key that it was published with.
    pub routing_key: String,
    /// Its number on the channel that delivered it. Each channel counts from 1.
    pub delivery_tag: u64,
    /// The tag of the consumer that it was delivered to.
    pub consumer_tag: String,
    /// Whether it may have been delivered before.
    pub redelivered: bool,
    /// The publisher's headers, and the broker's, such as `x-death`.
    pub headers: Table,
    /// The body's MIME type.
    pub content_type: Option<String>,
    /// The body's encoding, such as `gzip`.
    pub content_encoding: Option<String>,
    /// Whether it was published with delivery mode 2.
    pub persistent: bool,
    /// Its priority.
    pub priority: Option<u8>,
    /// The id of the request that it belongs to.
    pub correlation_id: Option<String>,
    /// Where a reply should go.
    pub reply_to: Option<String>,
    /// Its time to live, in milliseconds, as the publisher wrote it.
    pub expiration: Option<String>,
    /// The publisher's id for it.
    pub message_id: Option<String>,
    /// The publisher's time, in seconds since 1970.
    pub timestamp: Option<u64>,
    /// AMQP's `type`.
    pub kind: Option<String>,
    /// The user who published it, as checked by the broker.
    pub user_id: Option<String>,
    /// The application that published it.
    pub app_id: Option<String>,
    /// AMQP's `cluster-id`.
    pub cluster_id: Option<String>,
    /// The exact bytes of each field above that could not hold them, by the field's name.
    ///
    /// A text that is not UTF-8 has U+FFFD for its invalid bytes. `headers` is here, in AMQP's
    /// encoding, if a name in it is not UTF-8 or it is nested over 64 deep. Usually this is empty.
    pub raw: BTreeMap<String, Vec<u8>>,
}

impl Delivery {
    /// A delivery with this body and nothing else.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    /// Sets a header: to text, or to bytes if the value is not UTF-8.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        let text = String::from_utf8(value.into());
        let value = text.map_or_else(|error| Value::Bytes(error.into_bytes()), Value::Text);
        self.headers.insert(name.into(), value);
        self
    }

    /// The `body`, as every broker's delivery gives it.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The value of a header, if that is text or bytes.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        match self.headers.get(name)? {
            Value::Text(text) => Some(text.as_bytes()),
            Value::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// How often it has been delivered, unless the queue says only that this is not the first time.
    pub(super) fn count(&self) -> Option<u32> {
        if !self.redelivered {
            return Some(1);
        }
        let earlier = u32::try_from(self.headers.get(DELIVERY_COUNT)?.as_i64()?).ok()?;
        Some(earlier.max(1).saturating_add(1))
    }
}

/// The id is the `message_id`, and there is no key.
///
/// A header that is neither text nor bytes is given as JSON. The headers are followed by the
/// properties `content_type`, `content_encoding`, `correlation_id`, `reply_to`, `type` and `app_id`.
/// Those that are about this delivery are left out: `CC`, `x-delivery-count` and `x-stream-offset`.
impl Record for Delivery {
    fn body(&self) -> &[u8] {
        &self.body
    }

    fn id(&self) -> Option<Cow<'_, str>> {
        self.message_id.as_deref().map(Cow::from)
    }

    fn headers(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, [u8]>)> {
        let headers = (self.headers.iter())
            .filter(|(name, _)| !matches!(name.as_str(), "CC" | DELIVERY_COUNT | OFFSET))
            .map(|(name, value)| (name.into(), value.to_bytes()));
        let properties = [
            ("content_type", &self.content_type),
            ("content_encoding", &self.content_encoding),
            ("correlation_id", &self.correlation_id),
            ("reply_to", &self.reply_to),
            ("type", &self.kind),
            ("app_id", &self.app_id),
        ];
        let properties = (properties.into_iter())
            .filter_map(|(name, text)| Some((name.into(), text.as_ref()?.as_bytes().into())));
        headers.chain(properties)
    }
}

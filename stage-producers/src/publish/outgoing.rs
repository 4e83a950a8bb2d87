use bytes::Bytes;
use serde::Serialize;
use stage_core::Failure;
use std::sync::Arc;

/// A message to publish. Bytes and text convert into one, and so does each broker's `Delivery`.
///
/// Clones share everything.
///
/// ```
/// use stage_producers::publish::Outgoing;
///
/// let order = Outgoing::new("{}").with_key("user-7").with_id("order-81").with_header("v", "2");
/// assert_eq!(order.key(), Some(&b"user-7"[..]));
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Outgoing {
    body: Option<Bytes>,
    /// Most messages have none of it.
    details: Option<Arc<Details>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Details {
    key: Option<Vec<u8>>,
    id: Option<String>,
    destination: Option<String>,
    /// Only Kafka has null values.
    headers: Vec<(String, Option<Vec<u8>>)>,
    #[cfg(feature = "rabbitmq")]
    amqp: Option<lapin::BasicProperties>,
}

impl Outgoing {
    /// A message with this body and nothing else.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        Self { body: Some(body.into().into()), details: None }
    }

    /// A message whose body is this value as JSON. A value that JSON cannot hold is a permanent
    /// failure.
    ///
    /// ```
    /// use stage_producers::publish::Outgoing;
    /// use std::collections::BTreeMap;
    ///
    /// assert_eq!(Outgoing::json(&[1, 2]).unwrap().body(), b"[1,2]");
    /// assert!(Outgoing::json(&BTreeMap::from([((1, 2), 3)])).unwrap_err().is_permanent());
    /// ```
    pub fn json(value: &(impl Serialize + ?Sized)) -> Result<Self, Failure> {
        serde_json::to_vec(value).map(Self::new).map_err(|error| {
            Failure::permanent(format!("the value cannot be written as JSON: {error}"))
        })
    }

    /// A Kafka tombstone for this key. Other brokers get an empty body.
    pub fn tombstone(key: impl Into<Vec<u8>>) -> Self {
        Self { body: None, details: None }.with_key(key)
    }

    fn with(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(self.details.get_or_insert_default()));
        self
    }

    /// The messages of one call that have the same key arrive in order.
    ///
    /// It is also Kafka's record key, and the message group of SQS.
    #[must_use]
    pub fn with_key(self, key: impl Into<Vec<u8>>) -> Self {
        self.with(|details| details.key = Some(key.into()))
    }

    /// By this id, NATS and a FIFO queue of SQS drop a message that they have had before.
    ///
    /// RabbitMQ carries it as the `message_id`, and Kafka and Redis as a header of that name.
    #[must_use]
    pub fn with_id(self, id: impl Into<String>) -> Self {
        self.with(|details| details.id = Some(id.into()))
    }

    /// Sends it to this topic, subject, stream, queue or routing key, in place of the publisher's.
    #[must_use]
    pub fn with_destination(self, destination: impl Into<String>) -> Self {
        self.with(|details| details.destination = Some(destination.into()))
    }

    /// Adds a header. That is a message attribute in SQS, and a field in Redis.
    #[must_use]
    pub fn with_header(self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        self.with(|details| details.headers.push((name.into(), Some(value.into()))))
    }

    /// Sets the properties that only RabbitMQ has, such as `priority`. The id and the headers are
    /// added to them. It is persistent unless they set a delivery mode.
    #[cfg(feature = "rabbitmq")]
    #[must_use]
    pub fn with_amqp_properties(self, properties: lapin::BasicProperties) -> Self {
        self.with(|details| details.amqp = Some(properties))
    }

    /// The body. That of a tombstone is empty.
    pub fn body(&self) -> &[u8] {
        self.body.as_deref().unwrap_or_default()
    }

    /// Whether it was made as a [`tombstone`](Self::tombstone).
    pub fn is_tombstone(&self) -> bool {
        self.body.is_none()
    }

    /// The key, if it has one.
    pub fn key(&self) -> Option<&[u8]> {
        self.details.as_ref()?.key.as_deref()
    }

    /// The id, if it has one.
    pub fn id(&self) -> Option<&str> {
        self.details.as_ref()?.id.as_deref()
    }

    /// The destination, if it has one of its own.
    pub fn destination(&self) -> Option<&str> {
        self.details.as_ref()?.destination.as_deref()
    }

    /// The headers, in the order in which they were added.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.nullable_headers().map(|(name, value)| (name, value.unwrap_or_default()))
    }

    pub(crate) fn nullable_headers(&self) -> impl Iterator<Item = (&str, Option<&[u8]>)> {
        let headers = self.details.iter().flat_map(|it| &it.headers);
        headers.map(|(name, value)| (&**name, value.as_deref()))
    }

    /// A Kafka record, of which any part can be null.
    #[cfg(feature = "kafka")]
    pub(crate) fn nullable<'a>(
        key: Option<&[u8]>,
        body: Option<&[u8]>,
        headers: impl Iterator<Item = (&'a str, Option<&'a [u8]>)>,
    ) -> Self {
        let headers =
            Vec::from_iter(headers.map(|(name, value)| (name.into(), value.map(Vec::from))));
        let has_details = key.is_some() || !headers.is_empty();
        let details = Details { key: key.map(Vec::from), headers, ..Details::default() };
        Self {
            body: body.map(Bytes::copy_from_slice),
            details: has_details.then(|| details.into()),
        }
    }

    pub(super) fn with_body(self, body: Vec<u8>) -> Self {
        Self { body: Some(body.into()), ..self }
    }

    pub(super) fn without_headers(self, is_unwanted: impl Fn(&str) -> bool) -> Self {
        self.with(|details| details.headers.retain(|header| !is_unwanted(&header.0)))
    }

    /// The body, with no copy.
    #[cfg(feature = "nats")]
    pub(crate) fn shared_body(&self) -> Bytes {
        self.body.clone().unwrap_or_default()
    }

    #[cfg(feature = "rabbitmq")]
    pub(crate) fn amqp_properties(&self) -> Option<&lapin::BasicProperties> {
        self.details.as_ref()?.amqp.as_ref()
    }

    /// The bytes of its body and headers.
    pub(crate) fn size(&self) -> usize {
        self.body().len() + self.headers().map(|it| it.0.len() + it.1.len()).sum::<usize>()
    }
}

impl From<&Self> for Outgoing {
    fn from(message: &Self) -> Self {
        message.clone()
    }
}

macro_rules! bodies {
    ($($owned:ty),*; $($borrowed:ty),*) => {
        $(impl From<$owned> for Outgoing {
            fn from(body: $owned) -> Self {
                Self::new(body)
            }
        })*
        $(impl From<&$borrowed> for Outgoing {
            fn from(body: &$borrowed) -> Self {
                Self::new(AsRef::<[u8]>::as_ref(body))
            }
        })*
    };
}
bodies!(Vec<u8>, String; Vec<u8>, String, [u8], str);

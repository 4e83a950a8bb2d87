use crate::Record;
use aws_sdk_sqs::types::Message;
use std::{borrow::Cow, collections::BTreeMap};

/// A message from SQS.
///
/// ```
/// use stage_producers::sqs::{Attribute, Delivery};
///
/// // One for a test of a handler.
/// let mut delivery = Delivery::new("hello");
/// delivery.attributes.insert("tenant".into(), Attribute::new("Number", "7"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// The payload.
    pub body: String,
    /// The id that SQS gave it, which is the same on each delivery.
    pub id: String,
    /// The sender's attributes.
    pub attributes: BTreeMap<String, Attribute>,
    /// Those of SQS itself, such as `SentTimestamp`.
    pub system_attributes: BTreeMap<String, String>,
    /// About how often it has been received, this time included.
    pub receive_count: u32,
    /// Its message group. On a FIFO queue this is the order key.
    pub group_id: Option<String>,
}

/// The value of a message attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    data_type: String,
    value: Vec<u8>,
}

impl Attribute {
    /// A value of the type `String`, `Number` or `Binary`, with any `.label` after that.
    pub fn new(data_type: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        Self { data_type: data_type.into(), value: value.into() }
    }

    /// Its type.
    pub fn data_type(&self) -> &str {
        &self.data_type
    }

    /// The value, unless its type is `Binary`.
    pub fn text(&self) -> Option<&str> {
        str::from_utf8(&self.value).ok().filter(|_| !self.data_type.starts_with("Binary"))
    }

    /// The value, of whatever type.
    pub fn bytes(&self) -> &[u8] {
        &self.value
    }
}

impl Delivery {
    /// A first delivery with this body and nothing else.
    pub fn new(body: impl Into<String>) -> Self {
        let (id, attributes, system_attributes, group_id) = Default::default();
        Self { body: body.into(), id, attributes, system_attributes, receive_count: 1, group_id }
    }

    /// Sets an attribute: a `String`, or a `Binary` if the value is not UTF-8.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        let value = value.into();
        let data_type = if str::from_utf8(&value).is_ok() { "String" } else { "Binary" };
        self.attributes.insert(name.into(), Attribute::new(data_type, value));
        self
    }

    /// The `body`, as every broker's delivery gives it.
    pub fn body(&self) -> &[u8] {
        self.body.as_bytes()
    }

    /// The value of one of the `attributes`.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.attributes.get(name).map(Attribute::bytes)
    }

    /// The `receive_count`, as the other brokers' deliveries give it.
    pub fn receive_count(&self) -> u32 {
        self.receive_count
    }

    /// Also gives the receipt handle.
    pub(super) fn from_sdk(message: Message) -> (Self, String) {
        let attributes = message.message_attributes.into_iter().flatten().map(|(name, it)| {
            let value = it.string_value.map(String::into_bytes).or(it.binary_value.map(Vec::from));
            (name, Attribute::new(it.data_type, value.unwrap_or_default()))
        });
        let system = message.attributes.into_iter().flatten();
        let system: BTreeMap<_, _> =
            system.map(|(name, it)| (name.as_str().to_owned(), it)).collect();
        let delivery = Self {
            body: message.body.unwrap_or_default(),
            id: message.message_id.unwrap_or_default(),
            attributes: attributes.collect(),
            receive_count: system
                .get("ApproximateReceiveCount")
                .and_then(|it| it.parse().ok())
                .unwrap_or(1),
            group_id: system.get("MessageGroupId").cloned(),
            system_attributes: system,
        };
        (delivery, message.receipt_handle.unwrap_or_default())
    }

    /// What it counts for in the limit on a request's size.
    pub(super) fn size(&self) -> usize {
        let attribute =
            |(name, it): (&String, &Attribute)| name.len() + it.data_type.len() + it.value.len();
        self.body.len() + self.attributes.iter().map(attribute).sum::<usize>()
    }
}

/// The key is the message group, the id is the one that SQS gave it, and the headers are the
/// `attributes`.
impl Record for Delivery {
    fn body(&self) -> &[u8] {
        self.body.as_bytes()
    }

    fn key(&self) -> Option<&[u8]> {
        self.group_id.as_deref().map(str::as_bytes)
    }

    fn id(&self) -> Option<Cow<'_, str>> {
        (!self.id.is_empty()).then(|| Cow::from(&self.id))
    }

    fn headers(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, [u8]>)> {
        self.attributes.iter().map(|(name, value)| (name.into(), value.bytes().into()))
    }
}

use super::id::Id;
use crate::{Record, publish::Outgoing};
use std::{borrow::Cow, sync::Arc};

/// The field that holds a message's body.
pub(super) const BODY: &str = "body";
/// The field that holds the id that its publisher gave it.
pub(super) const MESSAGE_ID: &str = "message_id";

/// A name and a value.
pub(super) type Field = (Vec<u8>, Vec<u8>);

/// An entry of a stream. Clones share its fields.
///
/// ```
/// use stage_producers::redis::Delivery;
///
/// // One for a test of a handler.
/// let delivery = Delivery::new("hello").with_field("tenant", "7");
/// assert_eq!(delivery.body(), b"hello");
/// assert_eq!(delivery.field("tenant"), Some(&b"7"[..]));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub(super) id: Id,
    pub(super) fields: Arc<[Field]>,
    pub(super) receive_count: u32,
}

impl Delivery {
    /// A first delivery with this body and no other field.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        Self { id: Id::default(), fields: [(BODY.into(), body.into())].into(), receive_count: 1 }
    }

    /// Adds a field.
    #[must_use]
    pub fn with_field(mut self, name: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) -> Self {
        self.fields = self.fields.iter().cloned().chain([(name.into(), value.into())]).collect();
        self
    }

    /// The same as [`with_field`](Self::with_field), under the name that every broker's delivery has.
    #[must_use]
    pub fn with_header(self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        self.with_field(name.into(), value)
    }

    /// Sets the id, from its two numbers.
    #[must_use]
    pub fn with_id(self, millis: u64, sequence: u64) -> Self {
        Self { id: Id::new(millis, sequence), ..self }
    }

    /// Sets the [`receive_count`](Self::receive_count).
    #[must_use]
    pub fn with_receive_count(self, receive_count: u32) -> Self {
        Self { receive_count, ..self }
    }

    /// The entry's id, such as `1700000000000-0`. It is the same on each delivery.
    pub fn id(&self) -> String {
        self.id.to_string()
    }

    /// The value of the field `body`. It is empty if there is no such field.
    pub fn body(&self) -> &[u8] {
        self.field(BODY).unwrap_or_default()
    }

    /// The value of the first field with this name.
    pub fn field(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.fields().find(|field| field.0 == name.as_ref()).map(|field| field.1)
    }

    /// The same as [`field`](Self::field), under the name that every broker's delivery has.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.field(name)
    }

    /// The name and value of every field, `body` included, in their order.
    pub fn fields(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.fields.iter().map(|(name, value)| (&name[..], &value[..]))
    }

    /// Which delivery this is, counted from 1. One that ended in a release is not counted. Nor is
    /// one that ended in a crash, unless the consumer held no other entry.
    pub fn receive_count(&self) -> u32 {
        self.receive_count
    }

    pub(super) fn size(&self) -> usize {
        self.fields().map(|(name, value)| name.len() + value.len()).sum()
    }
}

/// The id is the field `message_id`, and the headers are the fields other than `body`. In a name, what
/// is not UTF-8 is replaced.
impl Record for Delivery {
    fn body(&self) -> &[u8] {
        self.body()
    }

    fn id(&self) -> Option<Cow<'_, str>> {
        self.field(MESSAGE_ID).map(String::from_utf8_lossy)
    }

    fn headers(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, [u8]>)> {
        let others = self.fields().filter(|field| field.0 != BODY.as_bytes());
        others.map(|(name, value)| (String::from_utf8_lossy(name), value.into()))
    }
}

/// The body and the [headers](Record::headers).
impl From<&Delivery> for Outgoing {
    fn from(delivery: &Delivery) -> Self {
        (delivery.headers())
            .fold(Self::new(delivery.body()), |all, (name, value)| all.with_header(name, value))
    }
}

impl From<Delivery> for Outgoing {
    fn from(delivery: Delivery) -> Self {
        Self::from(&delivery)
    }
}

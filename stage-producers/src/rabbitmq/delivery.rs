use super::{Table, value};
use lapin::types::ShortString;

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
}

impl Delivery {
    /// A delivery with this body and nothing else.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    pub(super) fn from_amqp(delivery: lapin::message::Delivery, consumer_tag: &str) -> Self {
        let text = |field: &Option<ShortString>| field.as_ref().map(|it| it.as_str().to_owned());
        let properties = &delivery.properties;
        Self {
            exchange: delivery.exchange.as_str().into(),
            routing_key: delivery.routing_key.as_str().into(),
            delivery_tag: delivery.delivery_tag,
            consumer_tag: consumer_tag.into(),
            redelivered: delivery.redelivered,
            headers: properties.headers().as_ref().map(value::from_amqp).unwrap_or_default(),
            content_type: text(properties.content_type()),
            content_encoding: text(properties.content_encoding()),
            persistent: *properties.delivery_mode() == Some(2),
            priority: *properties.priority(),
            correlation_id: text(properties.correlation_id()),
            reply_to: text(properties.reply_to()),
            expiration: text(properties.expiration()),
            message_id: text(properties.message_id()),
            timestamp: *properties.timestamp(),
            kind: text(properties.kind()),
            user_id: text(properties.user_id()),
            app_id: text(properties.app_id()),
            cluster_id: text(properties.cluster_id()),
            body: delivery.data,
        }
    }
}

//! A message as AMQP carries it.

use super::{
    Delivery, Value,
    delivery::DELIVERY_COUNT,
    stream::OFFSET,
    value::{short, to_amqp},
};
use crate::publish::Outgoing;
use lapin::{
    BasicProperties,
    message::BasicReturnMessage,
    protocol::basic::gen_properties,
    types::{AMQPValue, FieldTable, ShortString},
};
use stage_core::Failure;

const PERSISTENT: u8 = 2;

/// What a header frame has besides the properties.
const HEADER_OVERHEAD: usize = 20;

/// A message that AMQP can carry.
pub(super) struct Encoded {
    pub(super) message: Outgoing,
    pub(super) routing_key: ShortString,
    pub(super) properties: BasicProperties,
}

impl Encoded {
    /// lapin would close the connection on properties that do not fit a frame.
    pub(super) fn new(
        message: Outgoing,
        routing_key: &ShortString,
        frame_max: usize,
    ) -> Result<Self, Failure> {
        let name = |what, text| short(what, text).map_err(Failure::permanent);
        let own = message.destination().map(|it| name("destination", it)).transpose()?;
        let mut properties = message.amqp_properties().cloned().unwrap_or_default();
        if properties.delivery_mode().is_none() {
            properties = properties.with_delivery_mode(PERSISTENT);
        }
        if let Some(id) = message.id() {
            properties = properties.with_message_id(name("id", id)?);
        }
        if message.headers().next().is_some() {
            let mut headers = properties.headers().clone().unwrap_or_default();
            for (header, value) in message.headers() {
                headers.insert(name("headers", header)?, AMQPValue::LongString(value.into()));
            }
            properties = properties.with_headers(headers);
        }
        if properties.headers().is_some() || message.amqp_properties().is_some() {
            let written = gen_properties(&properties)(Vec::new().into());
            let size = written.map_err(|error| Failure::permanent(error.to_string()))?.write.len();
            if size + HEADER_OVERHEAD > frame_max {
                return Err(Failure::permanent(format!(
                    "the headers have {size} bytes, over the `frame_max` of {frame_max}; move them to the body"
                )));
            }
        }
        Ok(Self { routing_key: own.unwrap_or_else(|| routing_key.clone()), message, properties })
    }

    /// The broker adds nothing to a message that it returns, but takes out its `BCC` header.
    pub(super) fn is(&self, returned: &BasicReturnMessage) -> bool {
        let headers = |properties: &BasicProperties| {
            let mut headers =
                properties.headers().as_ref().map(|it| it.inner().clone()).unwrap_or_default();
            headers.remove("BCC");
            headers
        };
        self.routing_key == returned.routing_key
            && self.message.body() == returned.data
            && self.properties.message_id() == returned.properties.message_id()
            && headers(&self.properties) == headers(&returned.properties)
    }
}

/// It keeps its body, headers and properties. It loses the `expiration` and the `user_id`, which
/// would have the copy expire or be refused, and the headers that were about this delivery.
impl From<&Delivery> for Outgoing {
    fn from(delivery: &Delivery) -> Self {
        let (mut message, mut typed) = (Self::new(delivery.body.clone()), FieldTable::default());
        for (name, value) in &delivery.headers {
            match value {
                _ if name == OFFSET || name == DELIVERY_COUNT => {}
                Value::Text(text) => message = message.with_header(name, text.as_str()),
                value => {
                    let one = to_amqp("headers", &[(name.clone(), value.clone())].into());
                    for (name, value) in one.iter().flat_map(FieldTable::inner) {
                        typed.insert(name.clone(), value.clone());
                    }
                }
            }
        }
        let mut properties = BasicProperties::default();
        macro_rules! copy {
            ($($field:ident $with:ident),*) => {$(
                if let Some(text) = delivery.$field.as_ref().and_then(|it| short("", it).ok()) {
                    properties = properties.$with(text);
                }
            )*};
        }
        copy! {
            content_type with_content_type, content_encoding with_content_encoding,
            correlation_id with_correlation_id, reply_to with_reply_to, kind with_type,
            app_id with_app_id
        }
        properties = delivery.priority.into_iter().fold(properties, BasicProperties::with_priority);
        properties =
            delivery.timestamp.into_iter().fold(properties, BasicProperties::with_timestamp);
        if !typed.inner().is_empty() {
            properties = properties.with_headers(typed);
        }
        delivery.message_id.iter().fold(message.with_amqp_properties(properties), Self::with_id)
    }
}

impl From<Delivery> for Outgoing {
    fn from(delivery: Delivery) -> Self {
        Self::from(&delivery)
    }
}

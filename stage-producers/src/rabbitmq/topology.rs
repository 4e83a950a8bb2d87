//! The options that become AMQP's `queue.declare`, `queue.bind` and `basic.consume`.

use super::{Table, Value};
use crate::broker::options::{merged, setters};
use serde::Deserialize;

/// How to declare the queue on each connect. Every flag is off by default.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Declare {
    pub(super) durable: Option<bool>,
    pub(super) exclusive: Option<bool>,
    pub(super) auto_delete: Option<bool>,
    pub(super) passive: Option<bool>,
    pub(super) arguments: Table,
}

impl Declare {
    /// A plain queue.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// The queue survives a restart of the broker.
        durable: bool,
        /// The queue belongs to this connection, and is deleted with it.
        exclusive: bool,
        /// The queue is deleted when its last consumer goes.
        auto_delete: bool,
        /// Only checks that the queue exists.
        passive: bool,
    }

    /// Adds an argument, such as `x-queue-type` or `x-dead-letter-exchange`.
    pub fn argument(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.arguments.insert(name.into(), value.into());
        self
    }

    pub(super) fn merge(self, over: Self) -> Self {
        merged! { self, over:
            durable exclusive auto_delete passive;
            arguments: self.arguments.into_iter().chain(over.arguments).collect(),
        }
    }
}

/// Binds the queue to an exchange on each connect.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[must_use]
pub struct Binding {
    pub(super) exchange: String,
    #[serde(default)]
    pub(super) routing_key: String,
    #[serde(default)]
    pub(super) arguments: Table,
}

impl Binding {
    /// A binding to an exchange that exists.
    pub fn new(exchange: impl Into<String>, routing_key: impl Into<String>) -> Self {
        Self { exchange: exchange.into(), routing_key: routing_key.into(), arguments: Table::new() }
    }

    /// Adds an argument, as a headers exchange needs.
    pub fn argument(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.arguments.insert(name.into(), value.into());
        self
    }
}

/// How to consume the queue. AMQP's `no-ack` is not offered, as it loses messages.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Consume {
    pub(super) consumer_tag: Option<String>,
    pub(super) exclusive: Option<bool>,
    pub(super) no_local: Option<bool>,
    pub(super) arguments: Table,
}

impl Consume {
    /// A plain consumer.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// The consumer's name. By default the broker makes one up.
        consumer_tag: impl Into<String>,
        /// No other consumer may use the queue meanwhile.
        exclusive: bool,
        /// AMQP's `no-local`, which RabbitMQ ignores.
        no_local: bool,
    }

    /// Adds an argument, such as `x-priority`.
    pub fn argument(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.arguments.insert(name.into(), value.into());
        self
    }

    pub(super) fn merge(self, over: Self) -> Self {
        merged! { self, over:
            consumer_tag exclusive no_local;
            arguments: self.arguments.into_iter().chain(over.arguments).collect(),
        }
    }
}

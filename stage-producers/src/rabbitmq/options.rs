use super::{Binding, Connection, Consume, Declare, connection::uris_or_fields};
use crate::broker::options::{merged, setters};
use serde::Deserialize;
use stage_core::{Action, BackoffKind, Keep};
use std::time::Duration;

/// The options of a [`RabbitMq`](super::RabbitMq) producer. It needs a `connection` and a `queue`.
///
/// They deserialize from keys named as the methods are. To let a settings file override the code,
/// [`merge`](Self::merge) what was loaded.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Options {
    pub(super) queue: Option<String>,
    pub(super) exchange: Option<String>,
    pub(super) routing_key: Option<String>,
    #[serde(deserialize_with = "uris_or_fields")]
    pub(super) connection: Connection,
    pub(super) declare: Option<Declare>,
    pub(super) bindings: Option<Vec<Binding>>,
    pub(super) consume: Consume,
    pub(super) prefetch_count: Option<u16>,
    pub(super) buffer_size: Option<usize>,
    pub(super) buffer_keep: Option<Keep>,
    #[serde(with = "humantime_serde")]
    pub(super) backoff_min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) backoff_max: Option<Duration>,
    pub(super) backoff_type: Option<BackoffKind>,
    pub(super) has_dead_letter_exchange: Option<bool>,
    #[serde(with = "humantime_serde")]
    pub(super) requeue_min: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) requeue_max: Option<Duration>,
    pub(super) max_failures: Option<u32>,
    #[serde(with = "humantime_serde")]
    pub(super) give_up_after: Option<Duration>,
    pub(super) on_success: Option<Action>,
    pub(super) on_failure: Option<Action>,
}

impl Options {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where the broker is: a URI, or a [`Connection`].
    pub fn connection(mut self, connection: impl Into<Connection>) -> Self {
        self.connection = connection.into();
        self
    }

    /// Adds one of the `bindings`.
    pub fn binding(mut self, binding: Binding) -> Self {
        self.bindings.get_or_insert_default().push(binding);
        self
    }

    /// How to consume the queue.
    pub fn consume(mut self, consume: Consume) -> Self {
        self.consume = consume;
        self
    }

    setters! {
        /// The queue's name. An empty one has the broker choose, and needs `declare`.
        queue: impl Into<String>,
        /// The exchange that a [`publisher`](super::publisher) writes to. By default it writes
        /// straight to the queue.
        exchange: impl Into<String>,
        /// With an `exchange`, the routing key of messages that have no destination of their own.
        /// Empty by default.
        routing_key: impl Into<String>,
        /// Declares the queue on each connect. By default it must exist.
        declare: Declare,
        /// How many unsettled messages the broker lets this producer have. By default 50, or its
        /// share of its pipeline's budget where that is more, besides the messages that wait there
        /// for another try. A number that is set includes those. 0 is no limit, and needs
        /// `buffer_size`.
        prefetch_count: u16,
        /// How many messages may be held beyond what the pipeline or consumer has room for. The
        /// prefetch is lowered to fit. 5 × `prefetch_count` by default.
        buffer_size: usize,
        /// Has no effect, since the buffer never overflows.
        buffer_keep: Keep,
        /// The first wait before connecting again. 1 s by default.
        backoff_min: Duration,
        /// The longest such wait. 30 s by default.
        backoff_max: Duration,
        /// How the waits grow. Random-exponential by default. With `Stop`, the producer fails
        /// instead of connecting again.
        backoff_type: BackoffKind,
        /// Whether the queue has a dead-letter exchange, as by a policy of the broker. By default it
        /// has one only if `declare` has the argument `x-dead-letter-exchange`.
        ///
        /// With one, a message that is given up is rejected. Without one, it is kept.
        has_dead_letter_exchange: bool,
        /// The delay after a message's first failure. 1 s by default. It doubles with each further one.
        requeue_min: Duration,
        /// The longest such delay. 1 minute by default.
        requeue_max: Duration,
        /// A message is given up when it has failed this often while others succeed. 10 by default.
        max_failures: u32,
        /// It is also given up when it has failed for this long while others succeed, however many
        /// fail with it. 1 day by default.
        give_up_after: Duration,
        /// What becomes of a message that succeeded. By default it is acked.
        on_success: Action,
        /// What becomes of every message that fails, in place of the
        /// [policy](crate::FailurePolicy). `Reject` discards it if the queue has no dead-letter exchange.
        on_failure: Action,
    }

    /// These options, overridden by whatever `over` sets.
    pub fn merge(self, over: Self) -> Self {
        merged! { self, over:
            queue exchange routing_key bindings prefetch_count buffer_size buffer_keep backoff_min backoff_max
            backoff_type has_dead_letter_exchange requeue_min requeue_max max_failures give_up_after
            on_success on_failure;
            connection: self.connection.merge(over.connection),
            declare: [self.declare, over.declare].into_iter().flatten().reduce(Declare::merge),
            consume: self.consume.merge(over.consume),
        }
    }
}

use super::{
    Options,
    value::{short, to_amqp},
};
use crate::broker_options::backoff;
use lapin::{
    options::{BasicConsumeOptions, QueueDeclareOptions},
    types::{FieldTable, ShortString},
    uri::AMQPUri,
};
use stage_core::{Action, Backoff, Keep, SettingError};

const LEAST_DEFAULT_PREFETCH: usize = 50;
const MAX_BUFFER_SIZE: usize = 100_000_000;

/// Options that are checked, with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) addresses: Vec<AMQPUri>,
    pub(super) queue: ShortString,
    pub(super) declare: Option<(QueueDeclareOptions, FieldTable)>,
    /// Exchange, routing key and arguments.
    pub(super) bindings: Vec<(ShortString, ShortString, FieldTable)>,
    pub(super) consume: (ShortString, BasicConsumeOptions, FieldTable),
    pub(super) prefetch_count: u16,
    pub(super) buffer_size: usize,
    pub(super) buffer_keep: Keep,
    pub(super) backoff: Backoff,
    pub(super) on_success: Action,
    pub(super) on_failure: Action,
}

impl Plan {
    pub(super) fn new(
        options: &Options,
        budget_share: Option<usize>,
    ) -> Result<Self, SettingError> {
        let unnamed = || SettingError::new("queue", "is missing; name the queue to consume");
        let queue = short("queue", options.queue.as_deref().ok_or_else(unnamed)?)?;
        if queue.is_empty() && options.declare.is_none() {
            let problem = "is empty, which has the broker name a new one; set `declare` too";
            return Err(SettingError::new("queue", problem));
        }
        let share = budget_share.unwrap_or(0).max(LEAST_DEFAULT_PREFETCH);
        let prefetch_count = options.prefetch_count.unwrap_or(share.try_into().unwrap_or(u16::MAX));
        if prefetch_count == 0 && options.buffer_size.is_none() {
            let problem = "is needed when `prefetch_count` is 0, which is no limit; set either";
            return Err(SettingError::new("buffer_size", problem));
        }
        let buffer_size = options.buffer_size.unwrap_or(5 * usize::from(prefetch_count));
        SettingError::check_count("buffer_size", buffer_size, MAX_BUFFER_SIZE)?;

        let on = |flag: Option<bool>| flag == Some(true);
        let sheds = !(1..=buffer_size).contains(&prefetch_count.into());
        if sheds && options.declare.as_ref().is_some_and(|declare| on(declare.auto_delete)) {
            let problem = "must be from 1 to `buffer_size` on an auto-delete queue, whose consumer cannot rest";
            return Err(SettingError::new("prefetch_count", problem));
        }
        let declare = options.declare.as_ref().map(|declare| {
            let flags = QueueDeclareOptions {
                passive: on(declare.passive),
                durable: on(declare.durable),
                exclusive: on(declare.exclusive),
                auto_delete: on(declare.auto_delete),
                nowait: false,
            };
            Ok((flags, to_amqp("declare.arguments", &declare.arguments)?))
        });
        let bindings = options.bindings.iter().flatten().map(|binding| {
            let (exchange, key) =
                (short("bindings", &binding.exchange)?, short("bindings", &binding.routing_key)?);
            Ok((exchange, key, to_amqp("bindings", &binding.arguments)?))
        });
        let consume = &options.consume;
        let (no_local, exclusive) = (on(consume.no_local), on(consume.exclusive));
        Ok(Self {
            addresses: options.connection.addresses()?,
            queue,
            declare: declare.transpose()?,
            bindings: bindings.collect::<Result<_, _>>()?,
            consume: (
                short("consume.consumer_tag", consume.consumer_tag.as_deref().unwrap_or_default())?,
                BasicConsumeOptions { no_local, exclusive, ..Default::default() },
                to_amqp("consume.arguments", &consume.arguments)?,
            ),
            prefetch_count,
            buffer_size,
            buffer_keep: options.buffer_keep.unwrap_or(Keep::Last),
            backoff: backoff(options.backoff_type, options.backoff_min, options.backoff_max)?,
            on_success: options.on_success.unwrap_or(Action::Ack),
            on_failure: options.on_failure.unwrap_or(Action::Requeue),
        })
    }

    /// Cancelling the consumer would delete the queue, and the messages in it.
    pub(super) fn must_keep_consuming(&self) -> bool {
        self.declare.as_ref().is_some_and(|(flags, _)| flags.auto_delete)
    }
}

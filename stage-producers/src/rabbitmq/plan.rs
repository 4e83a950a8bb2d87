use super::{
    Options, Table, Value,
    address::Address,
    stream::OFFSET,
    value::{short, to_amqp},
};
use crate::broker::options::{backoff, failure_policy};
use lapin::{
    options::{BasicConsumeOptions, QueueDeclareOptions},
    types::{FieldTable, ShortString},
};
use stage_core::{Action, Backoff, FailurePolicy, SettingError};

const LEAST_DEFAULT_PREFETCH: usize = 50;
const MAX_BUFFER_SIZE: usize = 100_000_000;

/// What the options say of a queue's other consumers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Sharing {
    /// They get messages at the same time.
    Concurrent,
    /// They wait until this one has gone.
    OneAtATime,
    Unknown,
}

/// Options that are checked, with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) addresses: Vec<Address>,
    pub(super) queue: ShortString,
    pub(super) declare: Option<(QueueDeclareOptions, FieldTable)>,
    /// Exchange, routing key and arguments.
    pub(super) bindings: Vec<(ShortString, ShortString, FieldTable)>,
    /// Tag, flags and arguments.
    pub(super) consume: (ShortString, BasicConsumeOptions, Table),
    pub(super) prefetch_count: u16,
    pub(super) buffer_size: usize,
    pub(super) budget_share: usize,
    /// Whether messages that wait in a pipeline come on top of the prefetch. That takes a second
    /// consumer beside the first, which a tag of the user's or a turn at the queue rules out.
    pub(super) follows_waiting: bool,
    pub(super) sharing: Sharing,
    pub(super) is_stream: bool,
    pub(super) is_quorum: bool,
    /// The queue is declared to be deleted once it has no consumer.
    pub(super) expires: bool,
    pub(super) backoff: Backoff,
    pub(super) on_success: Action,
    pub(super) policy: FailurePolicy,
}

fn argument<'a>(options: &'a Options, name: &str) -> Option<&'a Value> {
    options.declare.as_ref()?.arguments.get(name)
}

fn is_stream(options: &Options) -> bool {
    options.consume.arguments.contains_key(OFFSET)
        || argument(options, "x-queue-type").and_then(Value::as_str) == Some("stream")
}

/// AMQP cannot tell whether a queue has a dead-letter exchange or a limit on deliveries. So it is
/// taken to have the first only if the options say so, and the second always.
pub(super) fn policy(options: &Options) -> Result<FailurePolicy, SettingError> {
    let is_declared = argument(options, "x-dead-letter-exchange").is_some();
    let has_exchange = options.has_dead_letter_exchange.unwrap_or(is_declared);
    let delays = (options.requeue_min, options.requeue_max);
    let limits = (options.max_failures, options.give_up_after);
    let policy = failure_policy(delays, limits, options.on_failure)?;
    Ok(policy.has_dead_letters(has_exchange && !is_stream(options)).limits_deliveries(true))
}

impl Plan {
    pub(super) fn new(
        options: &Options,
        budget_share: Option<usize>,
    ) -> Result<Self, SettingError> {
        let problem = match options.queue.as_deref() {
            None => "is missing; name the queue to consume",
            Some("") if options.declare.is_none() => {
                "is empty, which has the broker name a new one; set `declare` too"
            }
            Some(_) => return Self::of_any_queue(options, budget_share),
        };
        Err(SettingError::new("queue", problem))
    }

    /// A publisher needs no `queue`, as its messages can have their own routing keys.
    pub(super) fn of_any_queue(
        options: &Options,
        budget_share: Option<usize>,
    ) -> Result<Self, SettingError> {
        let queue = short("queue", options.queue.as_deref().unwrap_or_default())?;
        let share = budget_share.unwrap_or(0).max(LEAST_DEFAULT_PREFETCH);
        let prefetch_count = options.prefetch_count.unwrap_or(share.try_into().unwrap_or(u16::MAX));
        if prefetch_count == 0 && options.buffer_size.is_none() {
            let problem = "is needed when `prefetch_count` is 0, which is no limit; set either";
            return Err(SettingError::new("buffer_size", problem));
        }
        let buffer_size = options.buffer_size.unwrap_or(5 * usize::from(prefetch_count));
        SettingError::check_count("buffer_size", buffer_size, MAX_BUFFER_SIZE)?;

        let on = |flag: Option<bool>| flag == Some(true);
        let auto_delete = options.declare.as_ref().is_some_and(|declare| on(declare.auto_delete));
        if auto_delete && !(1..=buffer_size).contains(&prefetch_count.into()) {
            let problem =
                "must be from 1 to `buffer_size` on an auto-delete queue, whose consumer must stay";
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
        to_amqp("consume.arguments", &consume.arguments)?;
        let argument = |name| argument(options, name);
        let sharing = match &options.declare {
            _ if exclusive || argument("x-single-active-consumer") == Some(&Value::Bool(true)) => {
                Sharing::OneAtATime
            }
            // The broker refuses a declaration that leaves out one of the queue's arguments.
            Some(declare) if !on(declare.passive) => Sharing::Concurrent,
            _ => Sharing::Unknown,
        };
        // The prefetch is raised by replacing the consumer, which would let the next one overtake.
        let least_buffer = if sharing == Sharing::OneAtATime { prefetch_count.into() } else { 0 };
        Ok(Self {
            addresses: options.connection.addresses()?,
            queue,
            declare: declare.transpose()?,
            bindings: bindings.collect::<Result<_, _>>()?,
            consume: (
                short("consume.consumer_tag", consume.consumer_tag.as_deref().unwrap_or_default())?,
                BasicConsumeOptions { no_local, exclusive, ..Default::default() },
                consume.arguments.clone(),
            ),
            prefetch_count,
            buffer_size: buffer_size.max(least_buffer),
            budget_share: budget_share.unwrap_or(0),
            follows_waiting: options.prefetch_count.is_none()
                && sharing != Sharing::OneAtATime
                && consume.consumer_tag.as_ref().is_none_or(String::is_empty),
            sharing,
            is_stream: is_stream(options),
            is_quorum: argument("x-queue-type").and_then(Value::as_str) == Some("quorum"),
            expires: auto_delete || argument("x-expires").is_some(),
            backoff: backoff(options.backoff_type, options.backoff_min, options.backoff_max)?,
            on_success: options.on_success.unwrap_or(Action::Ack),
            policy: policy(options)?,
        })
    }

    /// The most messages that may be unsettled.
    pub(super) fn prefetch_limit(&self) -> usize {
        if self.prefetch_count == 0 { usize::MAX } else { self.prefetch_count.into() }
    }

    /// The prefetch of a new consumer, while so many deliveries of earlier ones are `held`.
    ///
    /// The broker sends no more than the buffer and whoever empties that have room for. A surplus
    /// could only be handed back, which a quorum queue counts against each message.
    pub(super) fn prefetch(&self, held: usize) -> u16 {
        let room = self.buffer_size.saturating_add(self.budget_share.max(held));
        room.min(self.prefetch_limit().saturating_sub(held)).try_into().unwrap_or(u16::MAX)
    }

    /// Whether the queue is deleted with the connection.
    pub(super) fn owns_queue(&self) -> bool {
        self.declare.as_ref().is_some_and(|(flags, _)| flags.exclusive)
    }
}

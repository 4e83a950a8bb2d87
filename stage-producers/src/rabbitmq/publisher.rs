use super::{
    Options, address::Address, client::Client, outgoing::Encoded, plan::Plan, value::short,
};
use crate::{
    broker::reconnect::Reconnect,
    publish::{Outgoing, Publisher, Transport},
};
use futures::future::join_all;
use lapin::{Channel, Confirmation, options::BasicPublishOptions, types::ShortString};
use parking_lot::Mutex;
use stage_core::{Failure, SettingError, async_trait};
use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};
use tokio::sync::Semaphore;

/// How many calls can be under way at once. Each has a channel to itself.
const CHANNELS: usize = 64;

/// How the broker begins to say that the user may not use a routing key.
const TOPIC: &str = "access to topic";

/// A message over this size goes alone, as a broker's limit on size closes the channel.
const LARGE: usize = 1 << 20;

/// A publisher to the `queue` of these options, or to their `exchange` with their `routing_key`.
///
/// It has a connection of its own, on which it declares and binds the queue if the options say so.
/// Messages are persistent and mandatory: one that reaches no queue fails permanently.
///
/// ```no_run
/// use stage_producers::rabbitmq::{self, Options};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let orders = rabbitmq::publisher(Options::new().connection("amqp://localhost").queue("orders"))?;
/// orders.publish("hello").await?;
/// # Ok(())
/// # }
/// ```
pub fn publisher(options: Options) -> Result<Publisher, SettingError> {
    if options.queue.is_none() && options.exchange.is_none() {
        return Err(SettingError::new("queue", "is missing; name a queue or an `exchange`"));
    }
    let plan = Plan::of_any_queue(&options, None)?;
    plan.addresses.iter().for_each(Address::warn_of_uri);
    let exchange = short("exchange", options.exchange.as_deref().unwrap_or_default())?;
    let routing_key = match (exchange.as_str(), &options.routing_key) {
        ("", None) => plan.queue.clone(),
        ("", Some(_)) => {
            return Err(SettingError::new(
                "routing_key",
                "needs an `exchange`; set one, or `queue`",
            ));
        }
        (_, key) => short("routing_key", key.as_deref().unwrap_or_default())?,
    };
    Ok(Publisher::new(Amqp {
        exchange,
        routing_key,
        name: options.connection.name.unwrap_or_else(|| "publisher".into()),
        link: Reconnect::new(plan.backoff),
        turns: Semaphore::new(CHANNELS),
        plan,
    }))
}

struct Amqp {
    plan: Plan,
    exchange: ShortString,
    routing_key: ShortString,
    name: String,
    link: Reconnect<Link>,
    turns: Semaphore,
}

struct Link {
    client: Client,
    /// Channels in confirm mode, with nothing unconfirmed.
    idle: Mutex<Vec<Channel>>,
}

/// What became of a message.
enum Fate {
    Known(Result<(), Failure>),
    /// The broker closed the channel over this or another message.
    Refused(Failure),
}

impl Amqp {
    async fn connect(&self) -> Result<Link, Failure> {
        let mut failures = Vec::new();
        for address in &self.plan.addresses {
            let connect = async {
                let client = Client::connect(address, &self.name).await?;
                if self.plan.declare.is_some() || !self.plan.bindings.is_empty() {
                    client.declare(&client.channel().await?, &self.plan, &self.plan.queue).await?;
                }
                Ok::<_, Failure>(Link { client, idle: Mutex::default() })
            };
            match connect.await {
                Ok(link) => return Ok(link),
                Err(failure) => failures.push(failure.to_string()),
            }
        }
        Err(failures.join("; ").into())
    }

    /// Fills in the results of the messages at these places. An error is about all of them.
    async fn send_group(
        &self,
        link: &Link,
        group: &[&(usize, Encoded)],
        results: &mut [Result<(), Failure>],
    ) -> Result<(), Failure> {
        let fates = link.publish(&self.exchange, group).await?;
        for (&entry, fate) in group.iter().zip(fates) {
            match fate {
                Fate::Known(result) => results[entry.0] = result,
                // The publisher's own key is no fault of a message.
                Fate::Refused(reason)
                    if entry.1.routing_key == self.routing_key
                        && reason
                            .to_string()
                            .contains(&format!("{TOPIC} '{}'", self.routing_key)) =>
                {
                    results[entry.0] = Err(Failure::transient(reason));
                }
                Fate::Refused(reason)
                    if group.len() == 1 || reason.to_string().contains("no exchange") =>
                {
                    results[entry.0] = Err(reason);
                }
                Fate::Refused(_) => Box::pin(self.send_group(link, &[entry], results)).await?,
            }
        }
        Ok(())
    }
}

impl Link {
    fn check_not_blocked(&self) -> Result<(), Failure> {
        let place = self.client.place();
        let blocked =
            || format!("RabbitMQ at {place} blocks publishing, as it is short of memory or disk");
        if self.client.is_blocked() { Err(blocked().into()) } else { Ok(()) }
    }

    async fn channel(&self) -> Result<Channel, Failure> {
        self.check_not_blocked()?;
        self.client.discard_events();
        let idle = self.idle.lock().pop();
        if let Some(channel) = idle.filter(|it| it.status().connected()) {
            return Ok(channel);
        }
        let channel = self.client.channel().await?;
        self.client.request(channel.confirm_select(Default::default())).await?;
        Ok(channel)
    }

    async fn publish(
        &self,
        exchange: &ShortString,
        group: &[&(usize, Encoded)],
    ) -> Result<Vec<Fate>, Failure> {
        let channel = self.channel().await?;
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let confirmed = &AtomicU64::new(0);
        let publish = |Encoded { message, routing_key, properties }: &'_ Encoded| {
            let (exchange, key, properties) =
                (exchange.clone(), routing_key.clone(), properties.clone());
            let (message, channel) = (message.clone(), &channel);
            async move {
                let sent =
                    channel.basic_publish(exchange, key, mandatory, message.body(), properties);
                let confirm = sent.await?.await;
                confirmed.fetch_add(1, Relaxed);
                confirm
            }
        };
        let confirms = async { Ok(join_all(group.iter().map(|it| publish(&it.1))).await) };
        let confirms = self.client.request_watching(confirms, || confirmed.load(Relaxed)).await;
        let confirms =
            confirms.map_err(|silence| self.check_not_blocked().err().unwrap_or(silence))?;

        let mut returns = Vec::new();
        let mut fates = Vec::from_iter(confirms.into_iter().map(|confirm| match confirm {
            Ok(Confirmation::Ack(returned)) => {
                returns.extend(returned);
                Fate::Known(Ok(()))
            }
            Ok(other) => {
                returns.extend(other.take_message());
                Fate::Known(Err("RabbitMQ has not taken the message; its queue may be full".into()))
            }
            // A user who may not write is no fault of the message.
            Err(error)
                if error.to_string().contains("ACCESS_REFUSED")
                    && !error.to_string().contains(TOPIC) =>
            {
                Fate::Known(Err(Failure::transient(self.client.failure(&error))))
            }
            Err(error) if error.is_amqp_soft_error() => Fate::Refused(self.client.failure(&error)),
            Err(_) if self.client.is_connected() => Fate::Refused("the channel is closed".into()),
            Err(error) => Fate::Known(Err(Failure::transient(self.client.failure(&error)))),
        }));
        // lapin gives each return to whichever confirm comes next, so they are matched by content.
        for returned in returns {
            let mut confirmed =
                group.iter().zip(&mut fates).filter(|it| matches!(it.1, Fate::Known(Ok(()))));
            if let Some((_, fate)) = confirmed.find(|(entry, _)| entry.1.is(&returned)) {
                let key = &returned.routing_key;
                let text = format!(
                    "RabbitMQ has no queue for the routing key `{key}`: {}",
                    returned.reply_text
                );
                *fate = Fate::Known(Err(Failure::permanent(text)));
            } else if channel.status().connected() {
                return Err(
                    "RabbitMQ has returned a message that cannot be told from the others".into()
                );
            }
        }
        self.idle.lock().push(channel);
        Ok(fates)
    }
}

#[async_trait]
impl Transport for Amqp {
    async fn send(&self, messages: Vec<Outgoing>) -> Vec<Result<(), Failure>> {
        let _turn = self.turns.acquire().await;
        let link = match self.link.get(|it| it.client.is_connected(), self.connect()).await {
            Ok(link) => link,
            Err(failure) => return vec![Err(failure); messages.len()],
        };
        let unconfirmed = Failure::from("RabbitMQ has not confirmed the message");
        let (mut results, mut encoded) = (vec![Err(unconfirmed); messages.len()], Vec::new());
        for (place, message) in messages.into_iter().enumerate() {
            match Encoded::new(message, &self.routing_key, link.client.frame_max()) {
                Ok(message) => encoded.push((place, message)),
                Err(failure) => results[place] = Err(failure),
            }
        }
        let encoded = Vec::from_iter(&encoded);
        let is_small = |entry: &(usize, Encoded)| entry.1.message.body().len() <= LARGE;
        let groups = Vec::from_iter(encoded.chunk_by(|a, b| is_small(a) && is_small(b)));
        for group in groups {
            if let Err(failure) = self.send_group(&link, group, &mut results).await {
                // A blocked connection is kept, or each new one would add to the broker's memory.
                if !link.client.is_blocked() {
                    self.link.discard(&link).await;
                }
                let open =
                    results.iter_mut().filter(|it| it.as_ref().is_err_and(|it| !it.is_permanent()));
                open.for_each(|result| *result = Err(Failure::transient(failure.clone())));
                break;
            }
        }
        results
    }

    fn may_deduplicate(&self) -> bool {
        false
    }
}

impl fmt::Debug for Amqp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let brokers = Vec::from_iter(self.plan.addresses.iter().map(Address::place));
        (f.debug_struct("RabbitMq").field("brokers", &brokers))
            .field("exchange", &self.exchange.as_str())
            .field("routing_key", &self.routing_key.as_str())
            .finish()
    }
}

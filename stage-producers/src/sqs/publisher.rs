use super::{
    Delivery, Options,
    api::{Api, BATCH, BATCH_BYTES, MOST_ATTRIBUTES},
    clients::Clients,
    error::Refusal,
    plan::Plan,
};
use crate::{
    broker::round_trip::RoundTrip,
    publish::{Outgoing, Publisher, Transport},
};
use aws_sdk_sqs::{
    Client,
    types::{
        MessageAttributeValue, SendMessageBatchRequestEntry,
        builders::SendMessageBatchRequestEntryBuilder as Entry,
    },
};
use futures::future::join_all;
use parking_lot::Mutex;
use stage_core::{Failure, SettingError, async_trait};
use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    sync::OnceLock,
};
use tokio::sync::{OnceCell, Semaphore};

const CONCURRENT_REQUESTS: usize = 100;

/// How many queues are remembered, of those that messages name.
const MOST_QUEUES: usize = 1000;

/// A publisher to the `queue` of these options, with a client from the standard AWS environment.
///
/// On a FIFO queue, a message with no key is in a group of its own, and one with no id is never
/// taken for a duplicate.
///
/// ```no_run
/// use stage_producers::sqs::{self, Options};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let orders = sqs::publisher(Options::new().queue("orders"))?;
/// orders.publish("hello").await?;
/// # Ok(())
/// # }
/// ```
pub fn publisher(options: Options) -> Result<Publisher, SettingError> {
    Sender::publisher(&options, None)
}

/// Like [`publisher`], with this client, as in [`Sqs::client`](super::Sqs::client).
pub fn publisher_with_client(options: Options, client: Client) -> Result<Publisher, SettingError> {
    Sender::publisher(&options, Some(client))
}

struct Sender {
    plan: Plan,
    client: Option<Client>,
    clients: OnceCell<Clients>,
    queues: Mutex<HashMap<String, Api>>,
    requests: Semaphore,
}

/// The entries of one request, each with its place among the messages.
type Request = Vec<(usize, Entry)>;

impl Sender {
    fn publisher(options: &Options, client: Option<Client>) -> Result<Publisher, SettingError> {
        let (plan, requests) = (Plan::new(options)?, Semaphore::new(CONCURRENT_REQUESTS));
        let (clients, queues) = Default::default();
        Ok(Publisher::new(Self { plan, client, clients, queues, requests }))
    }

    async fn api(&self, queue: &str) -> Result<Api, Failure> {
        if let Some(api) = self.queues.lock().get(queue) {
            return Ok(api.clone());
        }
        let new = || Clients::new(self.client.clone(), &self.plan, RoundTrip::unused());
        let api = self.clients.get_or_init(new).await.api(queue).await?;
        let mut queues = self.queues.lock();
        if queues.len() >= MOST_QUEUES {
            queues.clear();
        }
        queues.insert(queue.into(), api.clone());
        Ok(api)
    }

    async fn send_to(
        &self,
        queue: &str,
        messages: Vec<(usize, &Outgoing)>,
    ) -> Vec<(usize, Result<(), Failure>)> {
        let api = match self.api(queue).await {
            Ok(api) => api,
            Err(failure) => {
                return messages.iter().map(|it| (it.0, Err(classify(&failure)))).collect();
            }
        };
        let (mut results, mut requests, mut room) = (Vec::new(), Vec::<Request>::new(), 0);
        for (place, message) in messages {
            let size = size(message);
            match (entry(message, api.is_fifo()), requests.last_mut()) {
                (Err(problem), _) => results.push((place, Err(Failure::permanent(problem)))),
                (Ok(entry), Some(request)) if request.len() < BATCH && size <= room => {
                    request.push((place, entry));
                    room -= size;
                }
                (Ok(entry), _) => {
                    requests.push(vec![(place, entry)]);
                    room = BATCH_BYTES - size;
                }
            }
        }
        let outage = OnceLock::new();
        let sent = join_all(requests.into_iter().map(|it| self.request(&api, it, &outage))).await;
        results.extend(sent.into_iter().flatten());
        results
    }

    /// After a request has met an `outage`, the rest of the call's are not made.
    async fn request(
        &self,
        api: &Api,
        request: Request,
        outage: &OnceLock<Failure>,
    ) -> Vec<(usize, Result<(), Failure>)> {
        let turn = self.requests.acquire().await;
        let reply = match outage.get() {
            Some(failure) => Err(failure.clone()),
            None => api.clone().send(request.iter().map(|it| it.1.clone()).collect()).await,
        };
        drop(turn);
        let places = request.iter().map(|it| it.0);
        match reply {
            Ok(results) => places.zip(results).collect(),
            // One entry can have the whole request refused.
            Err(failure)
                if request.len() > 1
                    && Refusal::of(&failure).is_some_and(Refusal::is_of_content) =>
            {
                let alone = request.into_iter().map(|entry| self.request(api, vec![entry], outage));
                Box::pin(join_all(alone)).await.into_iter().flatten().collect()
            }
            Err(failure) => {
                let failure = classify(&failure);
                if !failure.is_permanent() {
                    outage.get_or_init(|| failure.clone());
                }
                places.map(|place| (place, Err(failure.clone()))).collect()
            }
        }
    }
}

/// A denied request is no fault of its messages.
fn classify(failure: &Failure) -> Failure {
    let is_own =
        Refusal::of(failure).is_some_and(|it| it.is_of_content() || it.is_of_missing_queue());
    if is_own { failure.clone() } else { Failure::transient(failure.clone()) }
}

/// SQS counts the type of each attribute too.
fn size(message: &Outgoing) -> usize {
    message.size() + "String".len() * message.headers().count()
}

/// The text, if it has only the characters that SQS allows.
fn text(bytes: &[u8]) -> Option<&str> {
    let is_allowed = |it| matches!(it, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..);
    str::from_utf8(bytes).ok().filter(|text| text.chars().all(is_allowed))
}

fn identifier(bytes: &[u8]) -> Option<String> {
    let is_allowed = (1..=128).contains(&bytes.len()) && bytes.iter().all(u8::is_ascii_graphic);
    is_allowed.then(|| String::from_utf8_lossy(bytes).into())
}

fn entry(message: &Outgoing, is_fifo: bool) -> Result<Entry, String> {
    let body = text(message.body()).filter(|it| !it.is_empty());
    let body = body
        .ok_or("an SQS body must be text with no control characters, and not empty; encode it")?;
    if size(message) > BATCH_BYTES {
        return Err(format!("an SQS message can have 1 MiB, and this has {} bytes", size(message)));
    }
    // An attribute cannot be empty, and a name can come only once.
    let headers = BTreeMap::from_iter(message.headers().filter(|it| !it.1.is_empty()));
    if headers.len() > MOST_ATTRIBUTES {
        return Err(format!(
            "an SQS message can have 10 attributes, and this has {}",
            headers.len()
        ));
    }
    let mut entry = SendMessageBatchRequestEntry::builder().message_body(body);
    for (name, bytes) in headers {
        let value = match text(bytes) {
            Some(text) => MessageAttributeValue::builder().data_type("String").string_value(text),
            None => MessageAttributeValue::builder().data_type("Binary").binary_value(bytes.into()),
        };
        entry = entry.message_attributes(name, value.build().map_err(|it| it.to_string())?);
    }
    if !is_fifo {
        return Ok(entry.set_message_group_id(message.key().and_then(identifier)));
    }
    let or_unique = |what, given: Option<&[u8]>| {
        let refused = || {
            format!("a FIFO queue needs {what} of 1 to 128 letters, digits and punctuation marks")
        };
        given
            .map_or_else(|| Some(format!("{:032x}", fastrand::u128(..))), identifier)
            .ok_or_else(refused)
    };
    let id = or_unique("an id", message.id().map(str::as_bytes))?;
    let group = or_unique("a key", message.key().or(Some(id.as_bytes())))?;
    Ok(entry.message_group_id(group).message_deduplication_id(id))
}

#[async_trait]
impl Transport for Sender {
    async fn send(&self, messages: Vec<Outgoing>) -> Vec<Result<(), Failure>> {
        let mut by_queue = BTreeMap::<_, Vec<_>>::new();
        for (place, message) in messages.iter().enumerate() {
            let queue = message.destination().unwrap_or(&self.plan.queue);
            by_queue.entry(queue).or_default().push((place, message));
        }
        let sends =
            Vec::from_iter(by_queue.into_iter().map(|(queue, its)| self.send_to(queue, its)));
        let mut results = Vec::from_iter(join_all(sends).await.into_iter().flatten());
        results.sort_unstable_by_key(|it| it.0);
        results.into_iter().map(|it| it.1).collect()
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqs").field("queue", &self.plan.queue).finish()
    }
}

/// It keeps its body, and its attributes as headers. Its group is the key, and its id the id.
impl From<&Delivery> for Outgoing {
    fn from(delivery: &Delivery) -> Self {
        let message = delivery
            .group_id
            .as_deref()
            .into_iter()
            .fold(Self::new(delivery.body.as_str()), Self::with_key);
        let message =
            Some(&delivery.id).filter(|id| !id.is_empty()).into_iter().fold(message, Self::with_id);
        delivery
            .attributes
            .iter()
            .fold(message, |it, (name, value)| it.with_header(name, value.bytes()))
    }
}

impl From<Delivery> for Outgoing {
    fn from(delivery: Delivery) -> Self {
        Self::from(&delivery)
    }
}

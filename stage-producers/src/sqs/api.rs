//! The requests to SQS. Each has a timeout, and a failure is permanent if it is the sender's fault.

use super::{
    error::{self, Refusal},
    redrive::Redrive,
};
use crate::broker::{
    batcher::{Limits, Reply},
    round_trip::RoundTrip,
};
use aws_sdk_sqs::{
    Client,
    error::{BuildError, ProvideErrorMetadata, SdkError},
    types::{
        BatchResultErrorEntry, ChangeMessageVisibilityBatchRequestEntry,
        DeleteMessageBatchRequestEntry, Message, MessageSystemAttributeName, QueueAttributeName,
        builders::SendMessageBatchRequestEntryBuilder,
    },
};
use stage_core::Failure;
use std::{error::Error, sync::Arc, time::Duration};
use tokio::time::Instant;

/// The most messages in one request.
pub(super) const BATCH: usize = 10;
/// The most bytes of messages in one request.
pub(super) const BATCH_BYTES: usize = 1 << 20;
/// The most attributes of one message.
pub(super) const MOST_ATTRIBUTES: usize = 10;
/// For how many seconds after its receive a message can be kept invisible.
pub(super) const LONGEST_HOLD: u16 = 12 * 60 * 60;

/// A long poll that takes longer than this has surely waited for its messages.
const PROMPT_POLL: Duration = Duration::from_secs(1);

pub(super) fn limits(linger: Duration) -> Limits {
    Limits { entries: BATCH, bytes: BATCH_BYTES, linger }
}

/// The requests on one queue.
#[derive(Clone)]
pub(super) struct Api {
    client: Client,
    url: Arc<str>,
    timeout: Duration,
    round_trip: RoundTrip,
}

/// What a queue says of itself.
pub(super) struct Attributes {
    /// In seconds.
    pub(super) visibility_timeout: Option<u16>,
    pub(super) arn: Option<String>,
    pub(super) redrive: Redrive,
}

impl Api {
    /// `queue` is a URL or a name.
    pub(super) async fn new(
        client: Client,
        queue: &str,
        timeout: Duration,
        round_trip: RoundTrip,
    ) -> Result<Self, Failure> {
        let mut api = Self { client, url: queue.into(), timeout, round_trip };
        if !queue.contains("://") {
            let request = api.client.get_queue_url().queue_name(queue);
            let reply = api.call("GetQueueUrl", 0, request.send()).await?;
            api.url = reply.queue_url.ok_or("SQS gave no URL for the queue")?.into();
        }
        Ok(api)
    }

    /// The queue's account and name.
    pub(super) fn path(&self) -> &str {
        self.url.splitn(4, '/').last().unwrap_or_default().trim_matches('/')
    }

    pub(super) fn name(&self) -> &str {
        self.path().rsplit('/').next().unwrap_or_default()
    }

    /// The requests on another queue of the same account and region.
    pub(super) fn sibling(&self, name: &str) -> Self {
        let account = self.url.trim_end_matches('/').rsplit_once('/').unwrap_or_default().0;
        Self { url: format!("{account}/{name}").into(), ..self.clone() }
    }

    pub(super) fn is_fifo(&self) -> bool {
        self.path().ends_with(".fifo")
    }

    fn context(&self, action: &str) -> String {
        format!("SQS {action} on {}", self.url)
    }

    async fn call<T, E: ProvideErrorMetadata + Error + Send + Sync + 'static>(
        &self,
        action: &str,
        wait: u16,
        request: impl Future<Output = Result<T, SdkError<E>>>,
    ) -> Result<T, Failure> {
        let timeout = self.timeout.saturating_add(Duration::from_secs(wait.into()));
        let Ok(reply) = tokio::time::timeout(timeout, Box::pin(request)).await else {
            return Err(format!("{}: no answer within {timeout:?}", self.context(action)).into());
        };
        let opening = action.starts_with("GetQueue");
        reply.map_err(|error| error::of_request(&self.context(action), error, opening))
    }

    /// It also shows that the queue exists.
    pub(super) async fn attributes(&self) -> Result<Attributes, Failure> {
        let request = (self.client.get_queue_attributes().queue_url(&*self.url))
            .attribute_names(QueueAttributeName::VisibilityTimeout)
            .attribute_names(QueueAttributeName::QueueArn);
        let whole = request.clone().attribute_names(QueueAttributeName::RedrivePolicy);
        let (reply, knows_redrive) = match self.call("GetQueueAttributes", 0, whole.send()).await {
            // An emulator may not know that attribute.
            Err(failure) if Refusal::of(&failure).is_some_and(Refusal::is_of_attribute_name) => {
                (self.call("GetQueueAttributes", 0, request.send()).await?, false)
            }
            reply => (reply?, true),
        };
        let mut all = reply.attributes.unwrap_or_default();
        let redrive = all.remove(&QueueAttributeName::RedrivePolicy);
        let visibility = all.remove(&QueueAttributeName::VisibilityTimeout);
        Ok(Attributes {
            visibility_timeout: visibility.and_then(|it| it.parse().ok()),
            arn: all.remove(&QueueAttributeName::QueueArn).filter(|it| !it.is_empty()),
            redrive: if knows_redrive {
                Redrive::parse(redrive.as_deref())
            } else {
                Redrive::Unknown
            },
        })
    }

    pub(super) async fn receive(
        &self,
        count: usize,
        wait: u16,
        visibility: u16,
        attempt_id: Option<String>,
    ) -> Result<Vec<Message>, Failure> {
        let request = (self.client.receive_message().queue_url(&*self.url))
            .max_number_of_messages(count as i32)
            .wait_time_seconds(wait.into())
            .visibility_timeout(visibility.into())
            .message_attribute_names("All")
            .message_system_attribute_names(MessageSystemAttributeName::All)
            .set_receive_request_attempt_id(attempt_id);
        let began = Instant::now();
        let reply = self.call("ReceiveMessage", wait, request.send()).await?;
        let (messages, took) = (reply.messages.unwrap_or_default(), began.elapsed());
        // A poll that waits ends with the first message, so a full reply points to a backlog.
        if wait == 0 || count > 1 && messages.len() == count && took < PROMPT_POLL {
            self.round_trip.note(took);
        }
        Ok(messages)
    }

    pub(super) async fn delete(self, receipts: Vec<Arc<str>>) -> Reply {
        let (action, count, began) = ("DeleteMessageBatch", receipts.len(), Instant::now());
        let entries = entries(receipts, |id, receipt| {
            DeleteMessageBatchRequestEntry::builder().id(id).receipt_handle(&*receipt).build()
        })?;
        let request = self.client.delete_message_batch().queue_url(&*self.url).set_entries(entries);
        let reply = self.call(action, 0, request.send()).await?;
        self.round_trip.note(began.elapsed());
        Ok(self.results(action, count, reply.successful.iter().map(|it| it.id()), &reply.failed))
    }

    /// Makes each message visible so many seconds from now.
    pub(super) async fn hide(self, changes: Vec<(Arc<str>, u16)>) -> Reply {
        let (action, count) = ("ChangeMessageVisibilityBatch", changes.len());
        let entries = entries(changes, |id, (receipt, seconds)| {
            let entry = ChangeMessageVisibilityBatchRequestEntry::builder().id(id);
            entry.receipt_handle(&*receipt).visibility_timeout(seconds.into()).build()
        })?;
        let request = self.client.change_message_visibility_batch().queue_url(&*self.url);
        let began = Instant::now();
        let reply = self.call(action, 0, request.set_entries(entries).send()).await?;
        self.round_trip.note(began.elapsed());
        Ok(self.results(action, count, reply.successful.iter().map(|it| it.id()), &reply.failed))
    }

    pub(super) async fn send(self, messages: Vec<SendMessageBatchRequestEntryBuilder>) -> Reply {
        let (action, count) = ("SendMessageBatch", messages.len());
        let entries = entries(messages, |id, message| message.id(id).build())?;
        let request = self.client.send_message_batch().queue_url(&*self.url).set_entries(entries);
        let reply = self.call(action, 0, request.send()).await?;
        Ok(self.results(action, count, reply.successful.iter().map(|it| it.id()), &reply.failed))
    }

    /// A reply with status 200 can still list failed entries.
    fn results<'a>(
        &self,
        action: &str,
        count: usize,
        done: impl Iterator<Item = &'a str> + Clone,
        failed: &[BatchResultErrorEntry],
    ) -> Vec<Result<(), Failure>> {
        let result = |id: String| match failed.iter().find(|entry| entry.id == id) {
            Some(entry) => Err(error::of_entry(&self.context(action), entry)),
            None if done.clone().any(|it| it == id) => Ok(()),
            None => Err(format!("{}: the reply leaves out an entry", self.context(action)).into()),
        };
        (0..count).map(|position| result(position.to_string())).collect()
    }
}

/// Their ids are their positions, as one message can be delivered twice and SQS refuses a request
/// with two equal ids.
fn entries<T, E>(
    items: Vec<T>,
    entry: impl Fn(String, T) -> Result<E, BuildError>,
) -> Result<Option<Vec<E>>, Failure> {
    let numbered = items.into_iter().enumerate();
    let built = numbered.map(|(position, item)| entry(position.to_string(), item));
    built.collect::<Result<_, _>>().map(Some).map_err(Failure::permanent)
}

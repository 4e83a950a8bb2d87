//! The requests to SQS. Each has a timeout, and a failure is permanent if it is the sender's fault.

use super::Delivery;
use aws_sdk_sqs::{
    Client,
    config::{retry::RetryConfig, timeout::TimeoutConfig},
    error::{BuildError, ProvideErrorMetadata, SdkError},
    types::{
        BatchResultErrorEntry, ChangeMessageVisibilityBatchRequestEntry,
        DeleteMessageBatchRequestEntry, Message, MessageAttributeValue, MessageSystemAttributeName,
        QueueAttributeName, SendMessageBatchRequestEntry,
    },
};
use stage_core::Failure;
use std::{error::Error, sync::Arc, time::Duration};

/// The most messages in one request.
pub(super) const BATCH: usize = 10;
/// The most bytes of messages in one request.
pub(super) const BATCH_BYTES: usize = 1 << 20;
/// For how many seconds after its receive a message can be kept invisible.
pub(super) const LONGEST_HOLD: u16 = 12 * 60 * 60;

/// The requests on one queue.
#[derive(Clone)]
pub(super) struct Api {
    client: Client,
    pub(super) url: Arc<str>,
    timeout: Duration,
}

/// The entries that a reply lists as done, and as failed. Their ids are positions in the request,
/// as one message can be delivered twice and SQS refuses a request with two equal ids.
pub(super) type Reply = (Vec<String>, Vec<BatchResultErrorEntry>);

/// The SDK's own retries and time limits would abandon polls, or hide one behind our timeout.
pub(super) fn without_retries(client: &Client) -> Client {
    let mut timeouts = TimeoutConfig::disabled().into_builder();
    if let Some(connect) = client.config().timeout_config().and_then(TimeoutConfig::connect_timeout)
    {
        timeouts = timeouts.connect_timeout(connect);
    }
    let config = client.config().to_builder().retry_config(RetryConfig::disabled());
    Client::from_conf(config.timeout_config(timeouts.build()).build())
}

impl Api {
    /// `queue` is a URL or a name.
    pub(super) async fn new(
        client: Client,
        queue: &str,
        timeout: Duration,
    ) -> Result<Self, Failure> {
        let mut api = Self { client, url: queue.into(), timeout };
        if !queue.contains("://") {
            let reply = api
                .call("GetQueueUrl", 0, api.client.get_queue_url().queue_name(queue).send())
                .await?;
            api.url = reply.queue_url.ok_or("SQS gave no URL for the queue")?.into();
        }
        Ok(api)
    }

    pub(super) fn is_fifo(&self) -> bool {
        self.url.trim_end_matches('/').ends_with(".fifo")
    }

    async fn call<T, E: ProvideErrorMetadata + Error + Send + Sync + 'static>(
        &self,
        action: &str,
        wait: u16,
        request: impl Future<Output = Result<T, SdkError<E>>>,
    ) -> Result<T, Failure> {
        let timeout = self.timeout.saturating_add(Duration::from_secs(wait.into()));
        let context = || format!("SQS {action} on {}", self.url);
        let reply = tokio::time::timeout(timeout, Box::pin(request)).await;
        reply.map_err(|_| format!("{}: no answer within {timeout:?}", context()))?.map_err(
            |error| {
                let refused = is_refusal(&error, action.starts_with("GetQueue"));
                let reason = match (error.code(), error.message()) {
                    (Some(code), message) => {
                        format!("{code}: {}", message.unwrap_or("no reason given"))
                    }
                    _ => Failure::from(error).to_string(),
                };
                let text = format!("{}: {reason}", context());
                if refused { Failure::permanent(text) } else { text.into() }
            },
        )
    }

    /// The queue's own visibility timeout, in seconds. It also shows that the queue exists.
    pub(super) async fn visibility_timeout(&self) -> Result<Option<u16>, Failure> {
        let name = QueueAttributeName::VisibilityTimeout;
        let request =
            self.client.get_queue_attributes().queue_url(&*self.url).attribute_names(name.clone());
        let reply = self.call("GetQueueAttributes", 0, request.send()).await?;
        Ok(reply.attributes.and_then(|all| all.get(&name)?.parse().ok()))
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
        Ok(self.call("ReceiveMessage", wait, request.send()).await?.messages.unwrap_or_default())
    }

    pub(super) async fn delete(self, receipts: Vec<Arc<str>>) -> Result<Reply, Failure> {
        let entries = entries(receipts, |id, receipt| {
            DeleteMessageBatchRequestEntry::builder().id(id).receipt_handle(&*receipt).build()
        })?;
        let request = self.client.delete_message_batch().queue_url(&*self.url).set_entries(entries);
        let reply = self.call("DeleteMessageBatch", 0, request.send()).await?;
        Ok((reply.successful.into_iter().map(|it| it.id).collect(), reply.failed))
    }

    /// Makes each message visible so many seconds from now.
    pub(super) async fn hide(self, changes: Vec<(Arc<str>, u16)>) -> Result<Reply, Failure> {
        let entries = entries(changes, |id, (receipt, seconds)| {
            let entry = ChangeMessageVisibilityBatchRequestEntry::builder().id(id);
            entry.receipt_handle(&*receipt).visibility_timeout(seconds.into()).build()
        })?;
        let request = self
            .client
            .change_message_visibility_batch()
            .queue_url(&*self.url)
            .set_entries(entries);
        let reply = self.call("ChangeMessageVisibilityBatch", 0, request.send()).await?;
        Ok((reply.successful.into_iter().map(|it| it.id).collect(), reply.failed))
    }

    pub(super) async fn send(self, messages: Vec<Arc<Delivery>>) -> Result<Reply, Failure> {
        let entries = entries(messages, |id, message| {
            let mut entry =
                SendMessageBatchRequestEntry::builder().id(id).message_body(&message.body);
            for (name, attribute) in &message.attributes {
                let value = MessageAttributeValue::builder().data_type(attribute.data_type());
                let value = match attribute.text() {
                    Some(text) => value.string_value(text),
                    None => value.binary_value(attribute.bytes().into()),
                };
                entry = entry.message_attributes(name, value.build()?);
            }
            if self.is_fifo() {
                let group = message.group_id.as_ref().unwrap_or(&message.id);
                entry = entry.message_group_id(group).message_deduplication_id(&message.id);
            }
            entry.build()
        })?;
        let request = self.client.send_message_batch().queue_url(&*self.url).set_entries(entries);
        let reply = self.call("SendMessageBatch", 0, request.send()).await?;
        Ok((reply.successful.into_iter().map(|it| it.id).collect(), reply.failed))
    }
}

fn entries<T, E>(
    items: Vec<T>,
    entry: impl Fn(String, T) -> Result<E, BuildError>,
) -> Result<Option<Vec<E>>, BuildError> {
    let numbered = items.into_iter().enumerate();
    numbered
        .map(|(position, item)| entry(position.to_string(), item))
        .collect::<Result<_, _>>()
        .map(Some)
}

/// Whether the same request would fail again. Credentials that are missing or stale are a mistake
/// when `opening` a queue. Later, they are on their way to being renewed.
fn is_refusal<E: ProvideErrorMetadata>(error: &SdkError<E>, opening: bool) -> bool {
    match error {
        SdkError::ServiceError(service) => {
            let (status, code) = (service.raw().status(), error.code().unwrap_or_default());
            let passes = code.contains("Throttl")
                || code.contains("Limit")
                || code.contains("Expired") && !opening;
            status.is_client_error() && ![408, 429].contains(&status.as_u16()) && !passes
        }
        // No credentials, or no region, as against no network.
        SdkError::DispatchFailure(failure) => {
            failure.is_user() || opening && failure.is_other() && failure.as_other().is_none()
        }
        SdkError::ConstructionFailure(_) => true,
        _ => false,
    }
}

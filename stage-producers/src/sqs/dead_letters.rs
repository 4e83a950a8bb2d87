use super::{
    Delivery,
    api::{self, Api, BATCH_BYTES, MOST_ATTRIBUTES},
    error::Refusal,
};
use crate::{
    broker::{batcher::RequestBatcher, status::Status},
    log_limit::LogLimit,
    publish::Stamp,
};
use aws_sdk_sqs::{
    error::BuildError,
    types::{
        MessageAttributeValue, MessageSystemAttributeNameForSends, MessageSystemAttributeValue,
        SendMessageBatchRequestEntry, builders::SendMessageBatchRequestEntryBuilder,
    },
};
use stage_core::Failure;
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// Copies messages to the dead-letter queue.
pub(super) struct DeadLetters {
    batcher: RequestBatcher<Letter>,
    place: Place,
    /// For how long a copy is tried.
    patience: Duration,
}

/// Why a queue is the one for dead letters.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    /// The options name it.
    Named,
    /// The redrive policy does. This process may have no permission to write there.
    Redrive,
}

/// The copy of one message.
struct Letter {
    message: Arc<Delivery>,
    /// Whether it has the trace header, and the group id even where the queue needs none.
    is_whole: bool,
}

impl Place {
    fn leaves_to_redrive(self, failure: &Failure) -> bool {
        self == Self::Redrive && failure.is_permanent()
    }
}

impl DeadLetters {
    pub(super) fn start(
        api: Api,
        place: Place,
        linger: Duration,
        patience: Duration,
        status: Status,
    ) -> Self {
        let send = move |letters: Vec<Letter>| {
            let entries = letters.iter().map(|letter| letter.entry(api.is_fifo()));
            let (entries, api) = (entries.collect::<Result<_, _>>(), api.clone());
            let count = letters.len();
            async move {
                match api.send(entries.map_err(Failure::permanent)?).await {
                    // That is no trouble for the status to show, since SQS moves the messages itself.
                    Err(failure) if place.leaves_to_redrive(&failure) => {
                        Ok(vec![Err(failure); count])
                    }
                    reply => reply,
                }
            }
        };
        let batcher = RequestBatcher::start("send", api::limits(linger), status, send);
        Self { batcher, place, patience }
    }

    /// Whether a message whose letter has failed in this way is left to the redrive policy. It logs
    /// that.
    pub(super) fn leaves_to_redrive(&self, failure: &Failure) -> bool {
        static LOG: LogLimit = LogLimit::new();
        let is_left = self.place.leaves_to_redrive(failure);
        if is_left && LOG.allows() {
            tracing::warn!(
                %failure,
                "a dead letter was refused, so its message comes again until the redrive policy \
                 moves it; allow `sqs:SendMessage` on that policy's queue"
            );
        }
        is_left
    }

    /// One bad letter can have its whole request refused, so a refused one is tried again alone.
    /// After that it goes without what it can spare: some emulators take a group id only on a FIFO
    /// queue.
    pub(super) async fn send(
        &self,
        message: &Arc<Delivery>,
        origin: &str,
        reason: Option<&Failure>,
    ) -> Result<(), Failure> {
        let stamped =
            Arc::new(stamped(message, &Stamp::new(reason, origin, message.receive_count)));
        let deadline = Instant::now() + self.patience;
        let send = |bytes, is_whole| {
            let message = if is_whole { &stamped } else { message };
            let letter = move || Letter { message: message.clone(), is_whole };
            self.batcher.send_until(deadline, bytes, letter)
        };
        let is_unacceptable =
            |failure: &Failure| Refusal::of(failure).is_some_and(Refusal::is_of_content);
        // To count as a full request is to be sent alone.
        let alone = BATCH_BYTES;
        let refusal = match send(stamped.size(), true).await {
            Err(failure) if is_unacceptable(&failure) => match send(alone, true).await {
                Err(failure) if is_unacceptable(&failure) => failure,
                result => return result,
            },
            result => return result,
        };
        send(alone, false).await?;
        static LOG: LogLimit = LogLimit::new();
        if LOG.allows() {
            tracing::warn!(id = message.id, %refusal, "a dead letter was sent without our attributes, its trace header or its group id");
        }
        Ok(())
    }
}

/// The message, with as many of our headers as SQS has room for. It allows no empty one.
fn stamped(message: &Delivery, stamp: &Stamp) -> Delivery {
    let mut copy = message.clone();
    copy.attributes.retain(|name, _| !stamp.replaces(name.as_bytes()));
    for (name, value) in stamp.headers().filter(|header| !header.1.is_empty()) {
        copy = copy.with_header(name, value);
        if copy.attributes.len() > MOST_ATTRIBUTES || copy.size() > BATCH_BYTES {
            copy.attributes.remove(name);
        }
    }
    copy
}

impl Letter {
    fn entry(&self, to_fifo: bool) -> Result<SendMessageBatchRequestEntryBuilder, BuildError> {
        let message = &*self.message;
        let mut entry = SendMessageBatchRequestEntry::builder().message_body(&message.body);
        for (name, attribute) in &message.attributes {
            let value = MessageAttributeValue::builder().data_type(attribute.data_type());
            let value = match attribute.text() {
                Some(text) => value.string_value(text),
                None => value.binary_value(attribute.bytes().into()),
            };
            entry = entry.message_attributes(name, value.build()?);
        }
        // This is the only system attribute that a sender can set.
        let name = MessageSystemAttributeNameForSends::AwsTraceHeader;
        if let Some(header) = message.system_attributes.get(name.as_str()).filter(|_| self.is_whole)
        {
            let value = MessageSystemAttributeValue::builder().data_type("String");
            entry = entry.message_system_attributes(name, value.string_value(header).build()?);
        }
        if to_fifo {
            let group = message.group_id.as_ref().unwrap_or(&message.id);
            entry = entry.message_group_id(group).message_deduplication_id(&message.id);
        } else if self.is_whole {
            entry = entry.set_message_group_id(message.group_id.clone());
        }
        Ok(entry)
    }
}

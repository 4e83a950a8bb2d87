//! Finds the message at whose headers the client has dropped its connection.
//!
//! JetStream's API gives a stored message as JSON, with the headers encoded, and that can be read.

use super::{
    Delivery,
    connection::{Connection, Refusal},
    consumer::Consumer,
};
use async_nats::{HeaderName, StatusCode};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use stage_core::Failure;
use std::time::SystemTime;

/// How many messages are looked at, from each place where it is likely to be.
const MOST_LOOKS: usize = 1000;
const NO_MESSAGE: u32 = 10037;

#[derive(Deserialize)]
struct Reply {
    message: Stored,
}

#[derive(Deserialize)]
struct Stored {
    subject: String,
    seq: u64,
    #[serde(with = "humantime_serde")]
    time: SystemTime,
    #[serde(default)]
    hdrs: String,
    #[serde(default)]
    data: String,
}

/// Looks among the messages that the consumer has sent: first after the last that has arrived, and
/// then from the oldest unacked. What it gives has the headers in `stage-headers`, as Base64.
pub(super) async fn find(
    connection: &Connection,
    stream: &str,
    consumer: &Consumer,
    last_arrived: u64,
) -> Result<Option<Delivery>, Failure> {
    let (sent, method) = (consumer.outstanding(), format!("STREAM.MSG.GET.{stream}"));
    let likely = (last_arrived + 1).clamp(sent.start, sent.end);
    for mut range in [likely..sent.end, sent.start..likely] {
        for _ in 0..MOST_LOOKS {
            if range.is_empty() {
                break;
            }
            let body = serde_json::json!({ "seq": range.start, "next_by_subj": consumer.filter() });
            let stored = match connection.call::<Reply>(&method, body.to_string()).await {
                Err(it)
                    if it.downcast_ref::<Refusal>().is_some_and(|it| it.err_code == NO_MESSAGE) =>
                {
                    break;
                }
                reply => reply?.message,
            };
            let is_sent = range.contains(&stored.seq) && consumer.reads(&stored.subject);
            if is_sent && !is_readable(&BASE64_STANDARD.decode(&stored.hdrs)?) {
                let delivery = Delivery::new(BASE64_STANDARD.decode(stored.data)?)
                    .with_subject(stored.subject)
                    .with_sequence(stored.seq)
                    .with_timestamp(stored.time);
                return Ok(Some(delivery.with_header("stage-headers", stored.hdrs)));
            }
            range.start = stored.seq + 1;
        }
    }
    Ok(None)
}

/// Whether the client accepts this block of headers.
fn is_readable(block: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(block) else { return false };
    let mut lines = text.lines();
    let Some(first) = lines.next() else { return true };
    let Some(rest) = first.strip_prefix("NATS/1.0") else { return false };
    let status = rest.trim().split(' ').next().unwrap_or_default().trim();
    let mut may_continue = false;
    (status.is_empty() || status.parse::<StatusCode>().is_ok())
        && lines.all(|line| {
            let is_continued = may_continue && line.starts_with(char::is_whitespace);
            may_continue = !line.is_empty();
            let is_named =
                line.split_once(':').is_some_and(|it| it.0.parse::<HeaderName>().is_ok());
            line.is_empty() || is_continued || is_named
        })
}

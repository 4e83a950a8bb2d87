//! What a dead letter looks like, whoever writes it.

use super::Outgoing;
use base64::{Engine, prelude::BASE64_STANDARD};
use flate2::{Compression, write::GzEncoder};
use stage_core::Failure;
use std::io::Write;

/// The header that says how a letter's body was compressed.
const ENCODING: &str = "stage-encoding";

/// The value of one of our headers is cut to this many bytes.
const LONGEST_VALUE: usize = 1000;

/// The headers that a dead letter gains. They replace those of an earlier time.
#[derive(Clone, Debug)]
pub(crate) struct Stamp(Vec<(&'static str, String)>);

impl Stamp {
    /// The headers that every letter has. A message that was rejected by choice has no `failure`.
    pub(crate) fn new(failure: Option<&Failure>, origin: &str, deliveries: u32) -> Self {
        Self(Vec::new())
            .with("stage-reason", failure.map(Failure::to_string).unwrap_or_default())
            .with("stage-step", failure.and_then(Failure::step).unwrap_or_default())
            .with("stage-origin", origin)
            .with("stage-deliveries", failure.and_then(Failure::deliveries).unwrap_or(deliveries))
    }

    /// Adds a header. Its value is made fit for any broker: short, and with no control character.
    pub(crate) fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        let mut value = value.to_string().replace(char::is_control, " ");
        value.truncate(value.floor_char_boundary(LONGEST_VALUE));
        self.0.push((name, value));
        self
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().map(|(name, value)| (*name, value.as_str()))
    }

    /// Whether a record's own header of this name gives way.
    pub(crate) fn replaces(&self, name: &[u8]) -> bool {
        self.headers().any(|header| header.0.as_bytes() == name)
    }
}

/// A record as it was received, and our headers.
#[derive(Clone, Debug)]
pub(crate) struct Letter {
    record: Outgoing,
    stamp: Stamp,
}

impl Letter {
    pub(crate) fn new(record: Outgoing, stamp: Stamp) -> Self {
        Self { record: record.without_headers(|name| stamp.replaces(name.as_bytes())), stamp }
    }

    /// The form that is tried first.
    pub(crate) fn whole(&self) -> Outgoing {
        self.stamped(self.record.clone())
    }

    fn stamped(&self, form: Outgoing) -> Outgoing {
        self.stamp.headers().fold(form, |form, (name, value)| form.with_header(name, value))
    }

    /// Sends the whole letter, and then lesser forms of it for as long as they are refused.
    ///
    /// A permanent failure is a refusal. If every form meets one, this gives the first.
    pub(crate) async fn write<Sent>(&self, send: impl Fn(Outgoing) -> Sent) -> Result<(), Failure>
    where
        Sent: Future<Output = Result<(), Failure>>,
    {
        let refusal = match send(self.whole()).await {
            Err(failure) if failure.is_permanent() => failure,
            result => return result,
        };
        let letter = self.clone();
        for form in tokio::task::spawn_blocking(move || letter.lesser_forms()).await?? {
            match send(form).await {
                Err(failure) if failure.is_permanent() => {}
                result => return result,
            }
        }
        Err(refusal)
    }

    /// Compressed, which also has a form for a broker that takes only text. Then without our headers.
    fn lesser_forms(&self) -> std::io::Result<Vec<Outgoing>> {
        let record = &self.record;
        if record.is_tombstone() || record.headers().any(|header| header.0 == ENCODING) {
            return Ok(vec![record.clone()]);
        }
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(record.body())?;
        let gzip = encoder.finish()?;
        let encoded = |body, name| record.clone().with_body(body).with_header(ENCODING, name);
        let text = encoded(BASE64_STANDARD.encode(&gzip).into(), "gzip+base64");
        let binary = encoded(gzip, "gzip");
        let stamped = [self.stamped(binary.clone()), self.stamped(text.clone())];
        Ok(stamped.into_iter().chain([record.clone(), binary, text]).collect())
    }
}

use serde::de::DeserializeOwned;
use stage_core::Failure;
use std::{borrow::Cow, fmt::Display};

/// What every broker's delivery and a file's line have in common. Bytes and text are records too.
///
/// ```
/// use stage_producers::{Failure, Record};
///
/// #[derive(serde::Deserialize)]
/// struct Order { amount: f64 }
///
/// fn amount(record: &impl Record) -> Result<f64, Failure> {
///     Ok(record.json::<Order>()?.amount)
/// }
///
/// assert_eq!(amount(&r#"{"amount": 2.5}"#).unwrap(), 2.5);
/// let failure = amount(&r#"{"amount": "secret"}"#).unwrap_err();
/// assert!(failure.is_permanent());
/// assert_eq!(failure.to_string(), "the body is not the expected JSON: expected f64 at line 1 column 19");
/// ```
pub trait Record {
    /// The body.
    fn body(&self) -> &[u8];

    /// The key, or the message group, if it has one.
    fn key(&self) -> Option<&[u8]> {
        None
    }

    /// The id that its publisher gave it, if any.
    fn id(&self) -> Option<Cow<'_, str>> {
        None
    }

    /// The headers, attributes or further fields, in their order.
    fn headers(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, [u8]>)> {
        std::iter::empty()
    }

    /// The body as text. One that is not UTF-8 is a permanent failure.
    fn text(&self) -> Result<&str, Failure> {
        str::from_utf8(self.body()).map_err(|error| undecodable("UTF-8", &error))
    }

    /// The body, read as JSON. One that is not a `T` is a permanent failure.
    fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        serde_json::from_slice(self.body())
            .map_err(|error| undecodable("the expected JSON", &without_value(&error)))
    }
}

fn undecodable(format: &str, error: &dyn Display) -> Failure {
    Failure::permanent(format!("the body is not {format}: {error}"))
}

/// serde quotes a value that it did not expect, and a payload must not reach the log.
fn without_value(error: &serde_json::Error) -> String {
    let text = error.to_string();
    match text.rsplit_once(", expected ") {
        Some((_, expected)) => format!("expected {expected}"),
        None => text,
    }
}

macro_rules! plain_records {
    ($($type:ty),*) => {$(
        impl Record for $type {
            fn body(&self) -> &[u8] {
                self.as_ref()
            }
        }
    )*};
}

plain_records!(Vec<u8>, &[u8], String, &str);

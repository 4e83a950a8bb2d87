//! Which errors of SQS pass by themselves. The others become permanent failures.

use aws_sdk_sqs::{
    error::{ProvideErrorMetadata, SdkError},
    types::BatchResultErrorEntry,
};
use stage_core::Failure;
use std::{error::Error, fmt};

/// Parts of the codes that say "not now", or that the two clocks differ.
const PASSING: &[&str] = &[
    "Throttl",
    "Limit",
    "RequestTimeout",
    "RequestExpired",
    "RequestInTheFuture",
    "RequestTimeTooSkewed",
];
/// A signature from the wrong time has the same code as one from the wrong key. The text differs.
const WRONG_TIME: &[&str] = &["Signature expired", "Signature not yet current"];
/// Parts of the codes for credentials that are wrong or stale.
const CREDENTIALS: &[&str] =
    &["Expired", "Signature", "AuthFailure", "InvalidClientTokenId", "UnrecognizedClient"];

/// SQS has said no, and would say so again.
#[derive(Debug)]
pub(super) struct Refusal {
    text: String,
    code: String,
    is_of_entry: bool,
}

impl Refusal {
    pub(super) fn of(failure: &Failure) -> Option<&Self> {
        failure.downcast_ref()
    }

    /// Whether it is about one entry, rather than the request that carried it.
    pub(super) fn is_of_entry(&self) -> bool {
        self.is_of_entry
    }

    /// Whether no request will work with this receipt handle.
    pub(super) fn is_of_receipt(&self) -> bool {
        self.code.contains("ReceiptHandleIsInvalid")
    }

    pub(super) fn is_of_missing_queue(&self) -> bool {
        contains_any(&self.code, &["NonExistentQueue", "QueueDoesNotExist"])
    }

    pub(super) fn is_of_attribute_name(&self) -> bool {
        self.code.contains("InvalidAttributeName")
    }

    /// Whether something that the request carried was not acceptable.
    pub(super) fn is_of_content(&self) -> bool {
        contains_any(&self.code, &["InvalidParameter", "InvalidMessage", "TooLong", "Unsupported"])
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Error for Refusal {}

/// Credentials that are missing or stale are a mistake when `opening` a queue. Later, they have
/// worked before, and are on their way to being renewed.
pub(super) fn of_request<E>(context: &str, error: SdkError<E>, opening: bool) -> Failure
where
    E: ProvideErrorMetadata + Error + Send + Sync + 'static,
{
    let code = error.code().unwrap_or_default().to_owned();
    let is_refused = match &error {
        SdkError::ServiceError(service) => {
            let status = service.raw().status();
            let passes =
                [408, 429].contains(&status.as_u16()) || passes(&code, error.message(), opening);
            status.is_client_error() && !passes
        }
        // No credentials, or no region, as against no network.
        SdkError::DispatchFailure(failure) => {
            failure.is_user() || opening && failure.is_other() && failure.as_other().is_none()
        }
        SdkError::ConstructionFailure(_) => true,
        _ => false,
    };
    let text = match &*code {
        "" => format!("{context}: {}", Failure::from(error)),
        _ => format!("{context}: {code}: {}", reason(error.message())),
    };
    failure(is_refused, Refusal { text, code, is_of_entry: false })
}

pub(super) fn of_entry(context: &str, entry: &BatchResultErrorEntry) -> Failure {
    let is_refused = entry.sender_fault && !passes(&entry.code, entry.message(), false);
    let text = format!("{context}: {}: {}", entry.code, reason(entry.message()));
    failure(is_refused, Refusal { text, code: entry.code.clone(), is_of_entry: true })
}

fn failure(is_refused: bool, refusal: Refusal) -> Failure {
    if is_refused { Failure::permanent(refusal) } else { refusal.text.into() }
}

fn passes(code: &str, message: Option<&str>, opening: bool) -> bool {
    contains_any(code, PASSING)
        || contains_any(message.unwrap_or_default(), WRONG_TIME)
        || !opening && contains_any(code, CREDENTIALS)
}

/// After a bad signature AWS quotes the request, with its session token. That part is left out.
fn reason(message: Option<&str>) -> &str {
    let message = message.unwrap_or("no reason given");
    message.split_once("The Canonical String").map_or(message, |(reason, _)| reason.trim_end())
}

fn contains_any(text: &str, parts: &[&str]) -> bool {
    parts.iter().any(|part| text.contains(part))
}

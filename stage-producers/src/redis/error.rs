use redis::{ErrorKind, RedisError};
use stage_core::Failure;
use std::fmt;

/// The codes of a server that cannot serve for now.
const PASSING: [&str; 8] =
    ["BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOGROUP", "NOREPLICAS", "OOM", "TRYAGAIN"];

/// A request has failed.
#[derive(Clone, Debug)]
pub(super) struct Error {
    /// The first word of the server's reply, if there was one.
    code: String,
    text: String,
    is_refusal: bool,
}

impl Error {
    pub(super) fn new(address: impl fmt::Display, error: &RedisError) -> Self {
        let code = error.code().unwrap_or_default();
        let cause = match error.detail() {
            Some(detail) if !code.is_empty() => format!("{code} {detail}"),
            _ => error.to_string(),
        };
        // The server echoes the arguments of a command that it lacks, even those of AUTH.
        let cause = cause.split(", with args beginning").next().unwrap_or_default();
        let is_login = error.kind() == ErrorKind::AuthenticationFailed || code == "NOAUTH";
        let is_certificate = error.is_io_error() && cause.to_lowercase().contains("certificate");
        let fix = match code {
            _ if is_login => "; check `username` and `password`",
            _ if is_certificate => "; check `ca_file`, `cert_file` and `key_file`",
            "MOVED" | "ASK" | "CLUSTERDOWN" | "CROSSSLOT" => "; Redis Cluster is not supported",
            "READONLY" => "; give the `url` of the primary",
            "WRONGTYPE" => "; name a key that is a stream, or a new one",
            "NOPERM" => "; allow that in the user's ACL",
            _ if cause.contains("DB index") => "; check the database in the `url`",
            _ if cause.contains("unknown command") => {
                "; give the `url` of a server, not a Sentinel"
            }
            _ => "",
        };
        let is_refusal = !cause.contains("max number of clients")
            && (is_login
                || is_certificate
                || error.kind() == ErrorKind::InvalidClientConfig
                || !code.is_empty() && !PASSING.contains(&code));
        Self { code: code.into(), text: format!("Redis at {address}: {cause}{fix}"), is_refusal }
    }

    pub(super) fn code_of(failure: &Failure) -> &str {
        failure.downcast_ref::<Self>().map_or("", |error| &error.code)
    }

    /// Makes a failure permanent if the server has refused.
    pub(super) fn classify(failure: impl Into<Failure>) -> Failure {
        let failure = failure.into();
        let is_refusal = failure.downcast_ref::<Self>().is_some_and(|error| error.is_refusal);
        if is_refusal { Failure::permanent(failure) } else { failure }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {}

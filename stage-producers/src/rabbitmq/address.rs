use super::tls::TlsOptions;
use lapin::uri::AMQPUri;
use std::collections::BTreeMap;

/// The parameters that lapin reads from a URI itself.
const READ_BY_LAPIN: [&str; 5] =
    ["auth_mechanism", "channel_max", "connection_timeout", "frame_max", "heartbeat"];

/// One broker, and how to connect to it.
#[derive(Clone, Debug)]
pub(super) struct Address {
    pub(super) uri: AMQPUri,
    pub(super) tls: Option<TlsOptions>,
    /// The names of the URI's parameters that have no effect.
    pub(super) ignored: Vec<String>,
}

impl Address {
    /// Logs what in its URI has no effect, or is unsafe.
    pub(super) fn warn_of_uri(&self) {
        let broker = self.place();
        if !self.ignored.is_empty() {
            let parameters = self.ignored.join(", ");
            let tls = self.tls.is_some();
            tracing::warn!(broker, parameters, tls, "these parameters of the URI are ignored");
        }
        if self.tls.as_ref().is_some_and(|tls| !tls.verifies) {
            tracing::warn!(broker, "with `verify_none`, any server can pose as the broker");
        }
    }

    /// Where the broker is, fit for a log.
    pub(super) fn place(&self) -> String {
        format!("{}:{}", self.uri.authority.host, self.uri.authority.port)
    }
}

/// The parameters of a URI that are not yet used. A value may be a password.
pub(super) struct Query(BTreeMap<String, String>);

impl Query {
    pub(super) fn of(uri: &str) -> Self {
        // In a URI, as against a form, a plus is a plus.
        let query = uri.trim().split_once('?').unwrap_or_default().1.replace('+', "%2B");
        let pairs = url::form_urlencoded::parse(query.as_bytes()).into_owned();
        Self(pairs.filter(|(name, _)| !READ_BY_LAPIN.contains(&name.as_str())).collect())
    }

    pub(super) fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    pub(super) fn into_names(self) -> Vec<String> {
        self.0.into_keys().collect()
    }
}

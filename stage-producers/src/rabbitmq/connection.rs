use super::{
    address::{Address, Query},
    tls::TlsOptions,
};
use crate::broker::options::{Secret, merged, seconds, setters};
use lapin::uri::{AMQPScheme, AMQPUri};
use serde::{
    Deserialize, Deserializer,
    de::{self, IntoDeserializer, MapAccess, SeqAccess, Visitor, value},
};
use stage_core::SettingError;
use std::{fmt, path::PathBuf, time::Duration};

/// Where the broker is: URIs, fields, or both, in which case the fields override each URI.
///
/// A string converts into it as a URI, in code and in settings. Its `Debug` shows no password.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Connection {
    #[serde(deserialize_with = "one_or_many")]
    uri: Vec<Secret>,
    host: Option<String>,
    port: Option<u16>,
    username: Option<String>,
    password: Option<Secret>,
    virtual_host: Option<String>,
    tls: Option<bool>,
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    #[serde(with = "humantime_serde")]
    heartbeat: Option<Duration>,
    #[serde(with = "humantime_serde")]
    timeout: Option<Duration>,
    pub(super) name: Option<String>,
}

impl Connection {
    /// A connection with nothing set. It needs a [`uri`](Self::uri) or a [`host`](Self::host).
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an `amqp://` or `amqps://` URI. Several are tried in turn. Its query can set
    /// `heartbeat`, `connection_timeout`, `frame_max`, `channel_max` and `auth_mechanism`.
    ///
    /// With TLS it can also set `cacertfile`, `certfile`, `keyfile`, `server_name_indication` and
    /// `verify`. Any other parameter is ignored, with a warning.
    pub fn uri(mut self, uri: impl Into<String>) -> Self {
        self.uri.push(Secret(uri.into()));
        self
    }

    /// `guest` by default.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(Secret(password.into()));
        self
    }

    setters! {
        /// The broker's name or address.
        host: impl Into<String>,
        /// 5672 by default, or 5671 with TLS.
        port: u16,
        /// `guest` by default.
        username: impl Into<String>,
        /// `/` by default.
        virtual_host: impl Into<String>,
        /// Whether to use TLS. By default it is used with an `amqps` URI or any of the three files.
        tls: bool,
        /// A PEM file of certificate authorities to trust beside the system's.
        ca_file: impl Into<PathBuf>,
        /// A PEM file of the client's certificate. The files are read on each connect.
        cert_file: impl Into<PathBuf>,
        /// A PEM file of that certificate's private key.
        key_file: impl Into<PathBuf>,
        /// A connection that is silent for twice this long counts as lost. 10 s by default.
        heartbeat: Duration,
        /// How long connecting, and each later request, may take. 10 s by default.
        timeout: Duration,
        /// The name that the broker shows for the connection. By default, the stage's.
        name: impl Into<String>,
    }

    pub(super) fn merge(mut self, over: Self) -> Self {
        if !over.uri.is_empty() {
            // Fields that were meant for other URIs would undo the move.
            (self.uri, self.host, self.port) = (over.uri, None, None);
        }
        merged! { self, over:
            host port username password virtual_host tls ca_file cert_file key_file heartbeat
            timeout name;
            uri: self.uri,
        }
    }

    /// The brokers to try, with every field and default filled in.
    pub(super) fn addresses(&self) -> Result<Vec<Address>, SettingError> {
        if self.uri.is_empty() && self.host.is_none() {
            return Err(SettingError::new("connection", "is missing; give a `uri` or a `host`"));
        }
        if self.cert_file.is_some() != self.key_file.is_some() {
            return Err(SettingError::new(
                "connection.cert_file",
                "and `key_file` go together; set both",
            ));
        }
        let default = [Secret("amqp://".into())];
        let uris = if self.uri.is_empty() { &default[..] } else { &self.uri };
        uris.iter().map(|uri| self.address(&uri.0)).collect()
    }

    fn address(&self, text: &str) -> Result<Address, SettingError> {
        // With `/`, `?` or `#` in a password, its parts would be taken for a host, and be logged.
        let rest = text.split_once("://").map_or("", |(_, rest)| rest);
        let strays = rest.split_once(['/', '?', '#']).is_some_and(|(_, after)| after.contains('@'));
        let mut uri: AMQPUri = text.parse().ok().filter(|_| !strays).ok_or_else(|| {
            let form = "is not like `amqp://user:password@host:5672/vhost`; percent-encode any `@/?#` in its parts";
            SettingError::new("connection.uri", form)
        })?;
        let has_files = self.ca_file.is_some() || self.cert_file.is_some();
        let tls = self.tls.unwrap_or(uri.scheme == AMQPScheme::AMQPS || has_files);
        uri.scheme = if tls { AMQPScheme::AMQPS } else { AMQPScheme::AMQP };
        let (place, query) = (&mut uri.authority, &mut uri.query);
        let port = self.port.or(has_port(rest).then_some(place.port));
        place.port = port.unwrap_or(uri.scheme.default_port());
        // A URI that merely ends in a slash names the empty virtual host, which no broker has.
        if uri.vhost.is_empty() {
            uri.vhost.push('/');
        }
        for (part, field) in [
            (&mut place.host, self.host.as_ref()),
            (&mut place.userinfo.username, self.username.as_ref()),
            (&mut place.userinfo.password, self.password.as_ref().map(|it| &it.0)),
            (&mut uri.vhost, self.virtual_host.as_ref()),
        ] {
            field.into_iter().for_each(|field| part.clone_from(field));
        }
        if place.host.contains(['@', '/']) {
            return Err(SettingError::new(
                "connection.host",
                "is not a host name; put a URI in `uri`",
            ));
        }
        super::value::short("connection.virtual_host", &uri.vhost)?;
        let heartbeat = self.heartbeat.map(|it| seconds("connection.heartbeat", it, 1, u16::MAX));
        query.heartbeat = heartbeat.transpose()?.or(query.heartbeat).or(Some(10));
        self.timeout.map_or(Ok(()), |it| SettingError::check_duration("connection.timeout", it))?;
        let timeout =
            self.timeout.map(|it| u64::try_from(it.as_millis().max(1)).unwrap_or(u64::MAX));
        query.connection_timeout = timeout.or(query.connection_timeout).or(Some(10_000));
        let mut query = Query::of(text);
        let tls = tls.then(|| self.tls_options(&uri.authority.host, &mut query)).transpose()?;
        Ok(Address { uri, tls, ignored: query.into_names() })
    }

    fn tls_options(&self, host: &str, query: &mut Query) -> Result<TlsOptions, SettingError> {
        let mut file = |name| query.take(name).map(PathBuf::from);
        let (ca, cert, key) = (file("cacertfile"), file("certfile"), file("keyfile"));
        let refuse = |problem| Err(SettingError::new("connection.uri", problem));
        let identity = match (self.cert_file.clone().zip(self.key_file.clone()), cert, key) {
            (Some(fields), ..) => Some(fields),
            // Without a file of its own, the key is in the certificate's.
            (None, Some(cert), key) => Some((cert.clone(), key.unwrap_or(cert))),
            (None, None, Some(_)) => return refuse("has a `keyfile` but no `certfile`; add that"),
            (None, None, None) => None,
        };
        let verifies = match query.take("verify").as_deref() {
            None | Some("verify_peer") => true,
            Some("verify_none") => false,
            Some(_) => {
                return refuse("has an unknown `verify`; set `verify_peer` or `verify_none`");
            }
        };
        let name = query.take("server_name_indication").filter(|name| name != "disable");
        let server_name = name.unwrap_or_else(|| host.into());
        Ok(TlsOptions { server_name, ca: self.ca_file.clone().or(ca), identity, verifies })
    }
}

/// Whether what follows a URI's scheme names a port. Parsing it fills in the scheme's default.
fn has_port(rest: &str) -> bool {
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let after_host = authority.rsplit(['@', ']']).next().unwrap_or_default();
    after_host.split_once(':').is_some_and(|(_, port)| !port.trim().is_empty())
}

impl<S: Into<String>> From<S> for Connection {
    fn from(uri: S) -> Self {
        Self::new().uri(uri)
    }
}

/// Reads a table of fields, a list of URIs, or URIs with commas between them.
pub(super) fn uris_or_fields<'de, D: Deserializer<'de>>(from: D) -> Result<Connection, D::Error> {
    from.deserialize_any(AnyForm)
}

fn one_or_many<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Secret>, D::Error> {
    uris_or_fields(from).map(|connection| connection.uri)
}

struct AnyForm;

impl<'de> Visitor<'de> for AnyForm {
    type Value = Connection;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a URI, a list of them, or a table")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Connection, E> {
        // A comma may also be part of a password.
        let mut uris: Vec<String> = Vec::new();
        for part in text.split(',') {
            match uris.last_mut().filter(|_| !part.contains("://")) {
                Some(uri) => *uri = format!("{uri},{part}"),
                None => uris.push(part.into()),
            }
        }
        self.visit_seq(uris.into_deserializer())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, uris: A) -> Result<Connection, A::Error> {
        let uri = Vec::deserialize(value::SeqAccessDeserializer::new(uris))?;
        Ok(Connection { uri, ..Connection::new() })
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Connection, A::Error> {
        Connection::deserialize(value::MapAccessDeserializer::new(fields))
    }
}

use super::{Options, plan::DAY};
use redis::{
    Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion,
    TlsCertificates,
};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use stage_core::SettingError;
use std::{fmt, path::PathBuf, time::Duration};

/// Where a server is, and how to log in to it.
#[derive(Clone)]
pub(super) struct Endpoint {
    pub(super) client: Client,
    pub(super) timeout: Duration,
}

impl Endpoint {
    pub(super) fn new(options: &Options) -> Result<Self, SettingError> {
        let timeout = options.timeout.unwrap_or(Duration::from_secs(10));
        SettingError::check_duration("timeout", timeout)?;
        let info = parse(options.url.as_ref().map_or("", |url| &url.0))?;
        // The replies are read in the shapes of RESP2.
        let mut login = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP2);
        if let Some(username) = &options.username {
            login = login.set_username(username);
        }
        if let Some(password) = &options.password {
            login = login.set_password(&password.0);
        }
        if login.username().is_some() && login.password().is_none() {
            return Err(SettingError::new("password", "is missing; a user needs one"));
        }
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let client = client(info.set_redis_settings(login).set_tcp_settings(tcp), options)?;
        Ok(Self { client, timeout: timeout.min(DAY) })
    }

    /// The host and port, or the socket's path.
    pub(super) fn address(&self) -> &ConnectionAddr {
        self.client.get_connection_info().addr()
    }
}

/// No error repeats any of the URL.
fn parse(url: &str) -> Result<ConnectionInfo, SettingError> {
    let bad = |problem: &str| {
        let fix = "write it as redis://[user:password@]host[:port][/database], or with rediss";
        SettingError::new("url", format!("{problem}; {fix}"))
    };
    if url.is_empty() {
        return Err(bad("is missing"));
    }
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    // Otherwise a part of the password would be taken for the address, and shown as that.
    let is_cut = rest.find(['/', '?', '#']).is_some_and(|end| rest[end..].contains('@'));
    if is_cut && !scheme.ends_with("unix") {
        return Err(bad("has a login with `/`, `?` or `#`, which must be percent-encoded"));
    }
    url.into_connection_info().map_err(|_| bad("is not valid"))
}

fn client(info: ConnectionInfo, options: &Options) -> Result<Client, SettingError> {
    let root_cert = read("ca_file", &options.ca_file)?;
    let client_tls =
        match (read("cert_file", &options.cert_file)?, read("key_file", &options.key_file)?) {
            (Some(client_cert), Some(client_key)) => {
                Some(ClientTlsConfig { client_cert, client_key })
            }
            (None, None) => None,
            _ => {
                return Err(SettingError::new("cert_file", "and `key_file` go together; set both"));
            }
        };
    let has_files = root_cert.is_some() || client_tls.is_some();
    match info.addr() {
        ConnectionAddr::TcpTls { insecure: true, .. } => {
            return Err(SettingError::new("url", "ends in `#insecure`; set `ca_file` instead"));
        }
        // The client takes the process's provider, and panics if the features leave that open.
        ConnectionAddr::TcpTls { .. } if CryptoProvider::get_default().is_none() => {
            let _ = aws_lc_rs::default_provider().install_default();
        }
        ConnectionAddr::TcpTls { .. } => {}
        _ if has_files => {
            return Err(SettingError::new("url", "has no TLS for the files; begin it with rediss"));
        }
        _ => {}
    }
    if !has_files {
        return Client::open(info).map_err(|_| SettingError::new("url", "is not valid"));
    }
    Client::build_with_tls(info, TlsCertificates { client_tls, root_cert }).map_err(|error| {
        let problem = format!("or `cert_file` or `key_file` cannot be used: {error}; give PEM");
        SettingError::new("ca_file", problem)
    })
}

fn read(setting: &str, path: &Option<PathBuf>) -> Result<Option<Vec<u8>>, SettingError> {
    let Some(path) = path else { return Ok(None) };
    let problem = match std::fs::read(path) {
        Ok(pem) if memchr::memmem::find(&pem, b"-----BEGIN").is_some() => return Ok(Some(pem)),
        Ok(_) => "holds no PEM; convert it".into(),
        Err(error) => format!("cannot be read: {error}"),
    };
    Err(SettingError::new(setting, format!("is {}, which {problem}", path.display())))
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let login = self.client.get_connection_info().redis_settings();
        f.debug_struct("Endpoint")
            .field("address", &format_args!("{}", self.address()))
            .field("database", &login.db())
            .field("username", &login.username())
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

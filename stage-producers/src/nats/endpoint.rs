use super::Options;
use crate::broker::options::{Secret, backoff};
use async_nats::{ConnectOptions, ServerAddr, rustls::crypto};
use stage_core::{Backoff, Failure, SettingError};
use std::{path::PathBuf, time::Duration};

const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// The options for connecting, checked and with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Endpoint {
    /// With no login in them, since the client logs them.
    pub(super) servers: Vec<ServerAddr>,
    pub(super) timeout: Duration,
    pub(super) backoff: Backoff,
    login: Option<Login>,
    tls: bool,
    ca_file: Option<PathBuf>,
    /// A certificate and its key.
    identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone, Debug)]
enum Login {
    User(String, Secret),
    Token(Secret),
    Credentials(PathBuf),
}

impl Endpoint {
    pub(super) fn new(options: &Options) -> Result<Self, SettingError> {
        let missing = || SettingError::new("url", "is missing; give one like nats://host:4222");
        let urls = options.url.as_ref().ok_or_else(missing)?.0.split(',');
        // Otherwise the part of a password before a comma would be shown as a host.
        if urls.clone().skip(1).any(|it| it.contains('@') && !it.contains("://")) {
            let problem = "has a login after a comma; percent-encode a comma in a login, and begin \
                           each server that has one with nats:// or tls://";
            return Err(SettingError::new("url", problem));
        }
        let (servers, logins): (Vec<_>, Vec<_>) = urls.map(parse_url).collect::<Result<_, _>>()?;
        let identity = match (options.cert_file.clone(), options.key_file.clone()) {
            (Some(_), None) => {
                Err(SettingError::new("key_file", "is missing; `cert_file` needs it"))
            }
            (None, Some(_)) => {
                Err(SettingError::new("cert_file", "is missing; `key_file` needs it"))
            }
            (cert, key) => Ok(cert.zip(key)),
        }?;
        let implies_tls = options.ca_file.is_some()
            || identity.is_some()
            || servers.iter().any(ServerAddr::tls_required);
        if implies_tls && options.tls == Some(false) {
            let problem = "is false, but a file or `tls://` asks for it; remove one of them";
            return Err(SettingError::new("tls", problem));
        }
        let timeout = options.timeout.unwrap_or(Duration::from_secs(10));
        if !(Duration::from_millis(10)..=LONGEST_TIMEOUT).contains(&timeout) {
            return Err(SettingError::new("timeout", format!("is {timeout:?}; set 10ms to 1h")));
        }
        Ok(Self {
            servers,
            timeout,
            backoff: backoff(options.backoff_type, options.backoff_min, options.backoff_max)?,
            login: login(options)?.or(logins.into_iter().flatten().next()),
            tls: options.tls.unwrap_or(implies_tls),
            ca_file: options.ca_file.clone(),
            identity,
        })
    }

    /// The client's options for the login and for TLS.
    pub(super) async fn security(&self) -> Result<ConnectOptions, Failure> {
        let mut options = match self.login.clone() {
            None => ConnectOptions::new(),
            Some(Login::User(name, Secret(it))) => ConnectOptions::with_user_and_password(name, it),
            Some(Login::Token(Secret(token))) => ConnectOptions::with_token(token),
            Some(Login::Credentials(path)) => ConnectOptions::with_credentials_file(&path)
                .await
                .map_err(|error| unusable("credentials_file", &path, &error))?,
        };
        let (cert_file, key_file) = self.identity.clone().unzip();
        let files =
            [("ca_file", &self.ca_file), ("cert_file", &cert_file), ("key_file", &key_file)];
        for (setting, path) in files {
            if let Some(path) = path {
                tokio::fs::File::open(path).await.map_err(|it| unusable(setting, path, &it))?;
            }
        }
        if let Some(path) = self.ca_file.clone() {
            options = options.add_root_certificates(path);
        }
        if let Some((cert, key)) = self.identity.clone() {
            options = options.add_client_certificate(cert, key);
        }
        if self.tls {
            // rustls panics if a program is built with two providers and has chosen neither.
            let _ = crypto::aws_lc_rs::default_provider().install_default();
        }
        Ok(options.require_tls(self.tls))
    }

    /// The servers, for an error's text.
    pub(super) fn addresses(&self) -> String {
        let address = |server: &ServerAddr| format!("{}:{}", server.host(), server.port());
        Vec::from_iter(self.servers.iter().map(address)).join(", ")
    }
}

fn unusable(setting: &str, path: &std::path::Path, error: &std::io::Error) -> Failure {
    let problem = format!("is {}, which cannot be used: {error}", path.display());
    Failure::permanent(SettingError::new(setting, problem))
}

fn login(options: &Options) -> Result<Option<Login>, SettingError> {
    let user = match (options.username.clone(), options.password.clone()) {
        (Some(_), None) => Err(SettingError::new("password", "is missing; `username` needs it")),
        (None, Some(_)) => Err(SettingError::new("username", "is missing; `password` needs it")),
        (name, password) => Ok(name.zip(password).map(|it| Login::User(it.0, it.1))),
    }?;
    let token = options.token.clone().map(Login::Token);
    let credentials = options.credentials_file.clone().map(Login::Credentials);
    let mut logins = [("username", user), ("token", token), ("credentials_file", credentials)]
        .into_iter()
        .filter_map(|(setting, login)| Some((setting, login?)));
    match (logins.next(), logins.next()) {
        (Some((first, _)), Some((second, _))) => {
            Err(SettingError::new(second, format!("is set beside `{first}`; set only one login")))
        }
        (only, _) => Ok(only.map(|it| it.1)),
    }
}

/// The error repeats nothing of the URL, since any part of a malformed one may be a password.
fn parse_url(url: &str) -> Result<(ServerAddr, Option<Login>), SettingError> {
    let problem =
        "is malformed; write nats://host:port or tls://host:port, and percent-encode a login";
    let malformed = || SettingError::new("url", problem);
    let (scheme, rest) = url.trim().split_once("://").unwrap_or(("nats", url.trim()));
    let (login, address) = rest.rsplit_once('@').map_or((None, rest), |it| (Some(it.0), it.1));
    let address = address.trim_end_matches('/');
    if !matches!(scheme, "nats" | "tls") || address.is_empty() || address.contains(['/', '?', '#'])
    {
        return Err(malformed());
    }
    let server = format!("{scheme}://{address}").parse().map_err(|_| malformed())?;
    let decode = |text| percent_decode(text).ok_or_else(malformed);
    let login = match login.map(|login| login.split_once(':').ok_or(login)) {
        Some(Ok((name, password))) => Some(Login::User(decode(name)?, Secret(decode(password)?))),
        Some(Err(token)) => Some(Login::Token(Secret(decode(token)?))),
        None => None,
    };
    Ok((server, login))
}

fn percent_decode(text: &str) -> Option<String> {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}

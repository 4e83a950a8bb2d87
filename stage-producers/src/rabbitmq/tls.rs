use futures::{AsyncRead, AsyncWrite};
use lapin::{
    AsyncTcpStream,
    tcp::{OwnedIdentity, OwnedTLSConfig, RustlsConnector},
};
use rustls::{
    ClientConfig, DigitallySignedStruct, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};
use stage_core::SettingError;
use std::{
    error::Error,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

/// How to secure the connection to one broker.
#[derive(Clone, Debug)]
pub(super) struct TlsOptions {
    /// The name that the broker's certificate must have.
    pub(super) server_name: String,
    pub(super) ca: Option<PathBuf>,
    /// The files of the client's certificate and of its key.
    pub(super) identity: Option<(PathBuf, PathBuf)>,
    pub(super) verifies: bool,
}

/// Those options, with their files read.
pub(super) struct Tls {
    server_name: String,
    ca: Option<String>,
    identity: Option<(String, String)>,
    verifies: bool,
}

impl TlsOptions {
    pub(super) async fn read_files(&self) -> Result<Tls, SettingError> {
        let (server_name, verifies) = (self.server_name.clone(), self.verifies);
        let mut tls = Tls { server_name, ca: None, identity: None, verifies };
        if let Some(path) = &self.ca {
            tls.ca = Some(read("connection.ca_file", path).await?);
        }
        if let Some((cert, key)) = &self.identity {
            let cert = read("connection.cert_file", cert).await?;
            tls.identity = Some((cert, read("connection.key_file", key).await?));
        }
        Ok(tls)
    }
}

async fn read(setting: &str, path: &Path) -> Result<String, SettingError> {
    let refuse = |problem| SettingError::new(setting, format!("is {}, {problem}", path.display()));
    let bytes = tokio::fs::read(path)
        .await
        .map_err(|error| refuse(format!("which cannot be read: {error}")))?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    if !text.contains("-----BEGIN") {
        return Err(refuse("which is not in PEM format; convert it with `openssl`".into()));
    }
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(refuse("which has an encrypted key; decrypt it with `openssl pkey`".into()));
    }
    Ok(text.into_owned())
}

impl Tls {
    pub(super) async fn secure<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(
        &self,
        socket: AsyncTcpStream<S>,
    ) -> io::Result<AsyncTcpStream<S>> {
        if !self.verifies {
            let invalid = |error| io::Error::new(io::ErrorKind::InvalidInput, error);
            let connector = RustlsConnector::from(self.unverified().map_err(invalid)?);
            return socket.into_rustls(&connector, &self.server_name).await;
        }
        let identity = self.identity.clone();
        let identity =
            identity.map(|(pem, key)| OwnedIdentity::PKCS8 { pem: pem.into(), key: key.into() });
        let config = OwnedTLSConfig { identity, cert_chain: self.ca.clone() };
        socket.into_tls(&self.server_name, config.as_ref()).await
    }

    fn unverified(&self) -> Result<ClientConfig, Box<dyn Error + Send + Sync>> {
        let provider = crypto::aws_lc_rs::default_provider();
        let verifier = AnyCertificate(provider.signature_verification_algorithms);
        let builder = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some((cert, key)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let chain = CertificateDer::pem_slice_iter(cert.as_bytes()).collect::<Result<_, _>>()?;
        Ok(builder.with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes())?)?)
    }
}

/// What a URI's `verify=verify_none` asks for.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

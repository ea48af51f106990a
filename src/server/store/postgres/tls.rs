//! TLS to a Postgres server whose certificate must be verified.
//!
//! sqlx adds a built-in list of public authorities to whichever it is given, and takes no verifier. Under
//! `verify-ca` it would so accept the certificate of any web site. The handshake is therefore made here,
//! and sqlx is led into the verified connection through a socket that only this process may use.

use std::{io, sync::Arc};

use anyhow::{Context, ensure};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use secrecy::ExposeSecret;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy},
    net::{TcpStream, UnixListener, UnixStream},
    time::timeout,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{CONNECT_TIMEOUT, url::Host};
use crate::protocol::{
    secret,
    tls::{Identity, chain, provider},
};

/// The message that asks a server to start TLS: its length, and the code 80877103.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

pub(super) enum Authorities {
    System,
    Pem(String),
}

#[derive(Clone)]
pub(super) struct Verification(TlsConnector);

impl Verification {
    /// `identity` is the client's own certificate and key.
    pub(super) fn new(
        authorities: Authorities,
        checks_name: bool,
        identity: Option<Identity>,
    ) -> anyhow::Result<Self> {
        let trusted = match authorities {
            Authorities::System => rustls_native_certs::load_native_certs().certs,
            Authorities::Pem(pem) => chain(&pem).context("sslrootcert")?,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        ensure!(!roots.is_empty(), "there is no authority to trust; name one with sslrootcert");
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build()?;
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { trusted, chains, checks_name }));
        let config = match identity {
            None => config.with_no_client_auth(),
            Some(Identity { certificate, key }) => {
                let key = PrivateKeyDer::from_pem_slice(key.expose_secret().as_bytes());
                let key = key.ok().context("sslkey is not a private key in PEM form")?;
                config
                    .with_client_auth_cert(chain(&certificate).context("sslcert")?, key)
                    .context("sslkey")?
            }
        };
        Ok(Self(Arc::new(config).into()))
    }

    /// Connects to the host and verifies it. The options that this gives are good for one connection.
    pub(super) async fn connect(&self, host: &Host) -> sqlx::Result<PgConnectOptions> {
        let (name, port) = (host.options.get_host(), host.options.get_port());
        let mut stream = match host.address {
            Some(address) => TcpStream::connect((address, port)).await?,
            None => TcpStream::connect((name, port)).await?,
        };
        stream.set_nodelay(true)?;
        stream.write_all(&SSL_REQUEST).await?;
        let plain = host.options.clone().ssl_mode(PgSslMode::Disable);
        match stream.read_u8().await? {
            b'S' => {}
            b'N' if matches!(host.options.get_ssl_mode(), PgSslMode::Prefer) => return Ok(plain),
            _ => {
                return Err(sqlx::Error::Tls(
                    "the server offers no TLS, which sslmode or sslrootcert asks for".into(),
                ));
            }
        }
        let name = ServerName::try_from(name.to_owned()).map_err(|error| sqlx::Error::Tls(error.into()))?;
        let verified = self.0.connect(name, stream).await.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => {
                sqlx::Error::Tls(format!("{error}; see sslmode and sslrootcert").into())
            }
            _ => error.into(),
        })?;
        Ok(plain.socket(open_tunnel(verified, port)?))
    }
}

/// Joins this process's next connection to a new Unix socket with `server`, and gives the socket's directory.
fn open_tunnel(server: TlsStream<TcpStream>, port: u16) -> io::Result<String> {
    // On Linux a name that starts with NUL needs no file, and so no writable directory.
    let folder = if cfg!(target_os = "linux") { None } else { Some(tempfile::tempdir()?) };
    let directory = match &folder {
        Some(folder) => folder.path().display().to_string(),
        None => format!("\0sdmm-{}", secret::random_hex::<16>()),
    };
    let listener = UnixListener::bind(format!("{directory}/.s.PGSQL.{port}"))?;
    tokio::spawn(async move {
        let Ok(Ok(mut client)) = timeout(CONNECT_TIMEOUT, accept_own(listener)).await else { return };
        drop(folder);
        let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
            (client.split(), tokio::io::split(server));
        // Either end closes both, since a silent server would never close its own.
        tokio::select! {
            _ = copy(&mut from_client, &mut to_server) => {}
            _ = copy(&mut from_server, &mut to_client) => {}
        }
    });
    Ok(directory)
}

/// Another process must not get the connection, which the client's certificate may have authenticated.
async fn accept_own(listener: UnixListener) -> io::Result<UnixStream> {
    loop {
        let (stream, _) = listener.accept().await?;
        if stream.peer_cred()?.pid() == Some(std::process::id() as _) {
            return Ok(stream);
        }
    }
}

#[derive(Debug)]
struct Verifier {
    trusted: Vec<CertificateDer<'static>>,
    chains: Arc<WebPkiServerVerifier>,
    checks_name: bool,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext, Other};
        match self.chains.verify_server_cert(shown, intermediates, name, ocsp, now) {
            // The name is checked last, so the chain is sound.
            Ok(_)
            | Err(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {}
            // Postgres's manual has a server show its own authority, which webpki refuses once the dates pass.
            Err(rustls::Error::InvalidCertificate(Other(_)))
                if self.trusted.iter().any(|one| one == shown) => {}
            Err(error) => return Err(error),
        }
        if self.checks_name {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(shown)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

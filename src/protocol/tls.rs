//! Certificates: making, loading and pinning them.

use std::{fs, path::Path, sync::Arc};

use anyhow::{Context, ensure};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};
use rustls_platform_verifier::BuilderVerifierExt;
use secrecy::{ExposeSecret, SecretString};
use tokio_rustls::TlsAcceptor;

/// A server's certificate chain and private key, in PEM.
pub(crate) struct Identity {
    pub certificate: String,
    pub key: SecretString,
}

impl Identity {
    pub(crate) fn self_signed(hosts: Vec<String>) -> anyhow::Result<Self> {
        let key = rcgen::KeyPair::generate()?;
        let mut params = rcgen::CertificateParams::new(hosts).context("not a host name or address")?;
        // A name of its own, or a client that trusts several of these would try the wrong one's key.
        let name = format!("sdmm {}", crate::protocol::secret::random_hex::<8>());
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        Ok(Self { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem().into() })
    }

    pub(crate) fn load(certificate: &Path, key: &Path) -> anyhow::Result<Self> {
        Ok(Self { certificate: read_pem(certificate)?, key: crate::protocol::secret::read(key)? })
    }

    pub(crate) fn acceptor(&self) -> anyhow::Result<TlsAcceptor> {
        let key = PrivateKeyDer::from_pem_slice(self.key.expose_secret().as_bytes())
            .map_err(|_| anyhow::anyhow!("the TLS key is not a private key in PEM form"))?;
        let config = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain(&self.certificate)?, key)
            .context("the TLS key does not suit the certificate")?;
        Ok(Arc::new(config).into())
    }
}

pub(crate) fn read_pem(path: &Path) -> anyhow::Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

pub(crate) fn chain(pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!chain.is_empty(), "no certificate in PEM form was found");
    Ok(chain)
}

/// The certificates that a client trusts in place of all others. A server may show one of them, or
/// a chain that leads to one.
#[derive(Debug)]
pub(crate) struct Pins {
    certificates: Vec<CertificateDer<'static>>,
    as_authorities: Arc<WebPkiServerVerifier>,
}

pub(crate) fn pins(pem: &str) -> anyhow::Result<Pins> {
    let certificates = chain(pem)?;
    let mut roots = RootCertStore::empty();
    for certificate in &certificates {
        roots.add(certificate.clone()).context("the certificate cannot be parsed")?;
    }
    let as_authorities = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider()).build()?;
    Ok(Pins { certificates, as_authorities })
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// For a client that trusts the system's authorities.
pub(crate) fn system_config() -> anyhow::Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = builder.with_platform_verifier().context("cannot load the system's authorities")?;
    Ok(builder.with_no_client_auth())
}

impl Pins {
    pub(crate) fn into_config(self) -> ClientConfig {
        ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the default provider supports the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self))
            .with_no_client_auth()
    }
}

impl ServerCertVerifier for Pins {
    /// A pinned certificate needs no issuer, name or date to say whose it is. The handshake's
    /// signature still proves that the server has its key.
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.certificates.iter().any(|pinned| pinned == shown) {
            return Ok(ServerCertVerified::assertion());
        }
        self.as_authorities.verify_server_cert(shown, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.as_authorities.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.as_authorities.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.as_authorities.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rustls::{
        ServerConfig,
        sign::{CertifiedKey, SingleCertAndKey},
        version,
    };

    use super::*;

    /// Whether a client that pins `certificate` accepts a server that shows it, and signs with `key`.
    async fn connects(
        certificate: &str,
        key: &SecretString,
        version: &'static rustls::SupportedProtocolVersion,
    ) -> bool {
        let key = PrivateKeyDer::from_pem_slice(key.expose_secret().as_bytes()).unwrap();
        let shown = CertifiedKey::new(
            chain(certificate).unwrap(),
            provider().key_provider.load_private_key(key).unwrap(),
        );
        let server =
            ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[version]).unwrap();
        let server = server.with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(shown)));
        let client = tokio_rustls::TlsConnector::from(Arc::new(pins(certificate).unwrap().into_config()));
        let (near, far) = tokio::io::duplex(1 << 16);
        let name = ServerName::try_from("another.example").unwrap();
        tokio::join!(client.connect(name, near), TlsAcceptor::from(Arc::new(server)).accept(far)).0.is_ok()
    }

    #[tokio::test]
    async fn a_pinned_certificate_serves_only_with_its_key() {
        let [own, other] = [(); 2].map(|()| Identity::self_signed(vec!["a.example".into()]).unwrap());
        for version in [&version::TLS12, &version::TLS13] {
            assert!(connects(&own.certificate, &own.key, version).await);
            assert!(!connects(&own.certificate, &other.key, version).await);
        }
    }
}

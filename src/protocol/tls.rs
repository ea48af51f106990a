//! Certificates: making, loading and pinning them.

use std::{fs, path::Path, sync::Arc};

use anyhow::{Context, ensure};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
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
        let config = rustls::ServerConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ))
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

fn chain(pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!chain.is_empty(), "no certificate in PEM form was found");
    Ok(chain)
}

/// The certificates in `pem`, for a client to trust in place of all others.
pub(crate) fn pins(pem: &str) -> anyhow::Result<Vec<reqwest::Certificate>> {
    let pin = |der: CertificateDer<'_>| {
        rustls::RootCertStore::empty().add(der.clone()).context("the certificate cannot be parsed")?;
        Ok(reqwest::Certificate::from_der(&der)?)
    };
    chain(pem)?.into_iter().map(pin).collect()
}

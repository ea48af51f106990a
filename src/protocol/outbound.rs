//! HTTP clients that go only where they are sent.

use std::{error::Error, sync::Arc, time::Duration};

use reqwest::{
    ClientBuilder,
    dns::{Addrs, Name, Resolve, Resolving},
    header::HeaderValue,
};
use secrecy::{ExposeSecret, SecretString};

use super::{
    address::{BaseUrl, NamedBy, may_connect},
    tls::Pins,
};

/// A client for one peer. It follows no redirect and uses no proxy. Given certificates, it trusts
/// those alone; otherwise the system's authorities.
pub(crate) fn client(url: &BaseUrl, named_by: NamedBy, pins: Option<Pins>) -> ClientBuilder {
    let builder = reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .dns_resolver(Arc::new(GuardedResolver(named_by)))
        .connect_timeout(Duration::from_secs(10))
        // Shorter than the time for which our servers keep an idle connection.
        .pool_idle_timeout(Duration::from_secs(20))
        .pool_max_idle_per_host(32)
        .https_only(url.is_tls());
    match pins {
        Some(pins) => builder.tls_backend_preconfigured(pins.into_config()),
        None if url.is_tls() => builder,
        // Plain HTTP has no use for the system's authorities, which are slow to load and may be absent.
        None => builder.tls_certs_only([]),
    }
}

/// The value of an `Authorization` header, hidden from `Debug`.
pub(crate) fn authorization(secret: &SecretString) -> anyhow::Result<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("Bearer {}", secret.expose_secret()))
        .map_err(|_| anyhow::anyhow!("a key may hold only visible ASCII characters"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// The innermost cause, which is the one that says what happened.
pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

struct GuardedResolver(NamedBy);

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let named_by = self.0;
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed: Vec<_> =
                found.filter(|address| may_connect(name.as_str(), address.ip(), named_by)).collect();
            if allowed.is_empty() {
                return Err(
                    "the name resolves only to refused addresses, such as loopback or link-local ones".into(),
                );
            }
            Ok(Box::new(allowed.into_iter()) as Addrs)
        })
    }
}

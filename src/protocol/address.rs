//! Which addresses shares and keys may travel to. These rules make no connection.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use url::{Host, Url};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AddressError {
    #[error("it is not a URL such as https://host:8080")]
    Syntax,
    #[error("it must start with https:// or http://")]
    Scheme,
    #[error("it must not carry a user name or password")]
    Credentials,
    #[error("it must have no query or fragment, and at most 512 characters")]
    Extras,
    #[error("link-local, multicast, unspecified and cloud metadata addresses are refused")]
    Forbidden,
    #[error("plain HTTP is for loopback only; use https://, or allow it with {0}")]
    PlainHttp(&'static str),
}

/// Whether plain HTTP may leave this machine, and the flag that says so.
#[derive(Clone, Copy)]
pub(crate) struct PlainHttp {
    pub allowed: bool,
    pub flag: &'static str,
}

/// The base URL of a worker or coordinator, which has passed the rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BaseUrl(Url);

impl BaseUrl {
    pub(crate) fn parse(text: &str, plain: PlainHttp) -> Result<Self, AddressError> {
        let url = Url::parse(text).map_err(|_| AddressError::Syntax)?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(AddressError::Scheme);
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err(AddressError::Credentials);
        }
        if url.query().is_some() || url.fragment().is_some() || url.as_str().len() > 512 {
            return Err(AddressError::Extras);
        }
        let url = Self(url);
        if url.ip().is_some_and(is_forbidden) {
            return Err(AddressError::Forbidden);
        }
        if !(url.is_tls() || plain.allowed || url.is_loopback()) {
            return Err(AddressError::PlainHttp(plain.flag));
        }
        Ok(url)
    }

    /// The address, where it is known without a look-up.
    fn ip(&self) -> Option<IpAddr> {
        match self.0.host()? {
            Host::Ipv4(ip) => Some(ip.into()),
            Host::Ipv6(ip) => Some(ip.to_canonical()),
            Host::Domain(name) => is_localhost(name).then_some(Ipv4Addr::LOCALHOST.into()),
        }
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.ip().is_some_and(|ip| ip.is_loopback())
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.0.scheme() == "https"
    }

    /// The name or address, as a certificate has it.
    pub(crate) fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub(crate) fn port(&self) -> u16 {
        self.0.port_or_known_default().unwrap_or_default()
    }

    /// The host and the port, as a `CONNECT` request names them.
    pub(crate) fn authority(&self) -> String {
        format!("{}:{}", self.0.host_str().unwrap_or_default(), self.port())
    }

    pub(crate) fn as_str(&self) -> &str {
        self.0.as_str().trim_end_matches('/')
    }

    pub(crate) fn join(&self, path: &str) -> Url {
        let mut url = self.0.clone();
        url.set_path(&format!("{}{path}", self.0.path().trim_end_matches('/')));
        url
    }

    /// The same for every spelling of one endpoint, so that it cannot sit in two domains.
    pub(crate) fn identity(&self) -> String {
        let host = self.ip().map_or_else(|| self.host().trim_end_matches('.').into(), |ip| ip.to_string());
        format!("{host} {} {}", self.port(), self.0.path().trim_end_matches('/'))
    }
}

fn is_localhost(name: &str) -> bool {
    name.trim_end_matches('.') == "localhost"
}

/// Addresses where no worker lives, and where a request could reach a cloud's credentials.
fn is_forbidden(ip: IpAddr) -> bool {
    const ALIBABA_METADATA: Ipv4Addr = Ipv4Addr::new(100, 100, 100, 200);
    const AWS_METADATA: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            ip.is_link_local()
                || ip.is_multicast()
                || ip.is_broadcast()
                || ip.octets()[0] == 0
                || ip == ALIBABA_METADATA
        }
        // A NAT64 gateway passes these on to the IPv4 address in their last bytes.
        IpAddr::V6(ip) if ip.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            let inner = Ipv4Addr::from_bits(ip.to_bits() as u32);
            inner.is_loopback() || is_forbidden(inner.into())
        }
        IpAddr::V6(ip) => {
            ip.is_unicast_link_local() || ip.is_multicast() || ip.is_unspecified() || ip == AWS_METADATA
        }
    }
}

/// Who gave a URL.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NamedBy {
    /// The admin, or the user of a command, whose machine this is.
    Owner,
    /// Whoever holds a worker key, and so may control what a name resolves to.
    WorkerKey,
}

/// Whether to connect to an address that `name` resolved to. A name must not lead round the rules.
pub(crate) fn may_connect(name: &str, ip: IpAddr, named_by: NamedBy) -> bool {
    let is_loopback = ip.to_canonical().is_loopback();
    match is_localhost(name) {
        true => is_loopback,
        false => !is_forbidden(ip) && (!is_loopback || named_by == NamedBy::Owner),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, allowed: bool) -> Result<BaseUrl, AddressError> {
        BaseUrl::parse(text, PlainHttp { allowed, flag: "--flag" })
    }

    #[test]
    fn plain_http_stays_on_loopback_without_the_flag() {
        for url in [
            "http://127.0.0.1:1",
            "http://127.9.9.9",
            "http://[::1]:1",
            "http://LOCALHOST",
            "https://a.example",
        ] {
            assert!(parse(url, false).is_ok(), "{url}");
        }
        for url in [
            "http://10.0.0.1",
            "http://a.example",
            "http://localhost.a.example",
            "http://127.0.0.1.a.example",
        ] {
            assert_eq!(parse(url, false), Err(AddressError::PlainHttp("--flag")), "{url}");
            assert!(parse(url, true).is_ok(), "{url}");
        }
    }

    #[test]
    fn no_flag_allows_link_local_addresses_or_credentials() {
        let hosts = ["169.254.169.254", "0xa9fea9fe", "2852039166", "[::ffff:169.254.0.1]", "[fe80::1]"];
        for host in
            hosts.into_iter().chain(["[fd00:ec2::254]", "[64:ff9b::a9fe:1]", "0.0.0.0", "[::]", "224.0.0.1"])
        {
            assert_eq!(parse(&format!("https://{host}/"), true), Err(AddressError::Forbidden), "{host}");
        }
        assert_eq!(parse("https://user@a.example", true), Err(AddressError::Credentials));
        assert_eq!(parse("https://:word@a.example", true), Err(AddressError::Credentials));
        assert_eq!(parse("https://a.example/?x", true), Err(AddressError::Extras));
        assert_eq!(parse("file:///etc/hosts", true), Err(AddressError::Scheme));
    }

    #[test]
    fn a_name_cannot_lead_round_the_rules() {
        let may = |name, ip: &str| may_connect(name, ip.parse().unwrap(), NamedBy::Owner);
        assert!(may("a.example", "10.1.2.3") && may("localhost", "::1"));
        assert!(!may("a.example", "169.254.169.254") && !may("localhost", "10.1.2.3"));
    }

    #[test]
    fn a_worker_key_cannot_reach_loopback_by_another_name() {
        let may = |name, ip: &str, named_by| may_connect(name, ip.parse().unwrap(), named_by);
        for ip in ["127.0.0.1", "127.0.1.1", "::1", "::ffff:127.0.0.1"] {
            assert!(may("a.example", ip, NamedBy::Owner), "{ip}");
            assert!(
                !may("a.example", ip, NamedBy::WorkerKey) && !may("a.localhost", ip, NamedBy::WorkerKey),
                "{ip}"
            );
            // Registration lets only a local caller give this name.
            assert!(may("localhost", ip, NamedBy::WorkerKey), "{ip}");
        }
        assert!(
            may("a.example", "10.1.2.3", NamedBy::WorkerKey)
                && !may("a.example", "0.0.0.0", NamedBy::WorkerKey)
        );
    }

    #[test]
    fn spellings_of_one_endpoint_have_one_identity() {
        let identity = |text| parse(text, true).unwrap().identity();
        assert_eq!(identity("http://localhost:80/"), identity("https://[::ffff:127.0.0.1]:80"));
        assert_eq!(identity("https://A.example./w/"), identity("https://a.example:443/w"));
        assert_ne!(identity("https://a.example/1"), identity("https://a.example/2"));
        assert_eq!(parse("https://a.example/w/", true).unwrap().join("/x").as_str(), "https://a.example/w/x");
    }
}

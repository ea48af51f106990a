//! Reading a Postgres URL, and libpq's variables, as libpq does.
//!
//! sqlx skips the parameters that it does not know, and logs their values. So it is shown only those
//! that it honours, and a URL that asks for more than this client does is refused. No error quotes a
//! value, since a stray character can make a password into any other part.

use std::{collections::BTreeMap, env, net::IpAddr, path::PathBuf, time::Duration};

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::{Url, form_urlencoded};

use super::tls::{Authorities, Verification};

enum Support {
    /// This file reads it.
    Read,
    /// sqlx reads it, and its variable.
    Passed,
    /// It tunes libpq, and protects nothing.
    Ignored,
    /// This client behaves as these values ask, and as no other does.
    Only(&'static [&'static str]),
}

/// Each parameter, the variable that libpq takes its default from, and how far it is supported.
const PARAMETERS: &[(&str, &str, Support)] = &[
    ("host", "PGHOST", Support::Read),
    ("hostaddr", "PGHOSTADDR", Support::Read),
    ("port", "PGPORT", Support::Read),
    ("connect_timeout", "PGCONNECT_TIMEOUT", Support::Read),
    ("sslmode", "PGSSLMODE", Support::Read),
    ("sslrootcert", "PGSSLROOTCERT", Support::Read),
    ("sslcert", "PGSSLCERT", Support::Read),
    ("sslkey", "PGSSLKEY", Support::Read),
    ("sslpassword", "", Support::Read),
    ("user", "", Support::Passed),
    ("password", "", Support::Passed),
    ("dbname", "", Support::Passed),
    ("options", "", Support::Passed),
    ("application_name", "", Support::Passed),
    ("statement-cache-capacity", "", Support::Passed),
    ("target_session_attrs", "PGTARGETSESSIONATTRS", Support::Only(&["any", "read-write", "primary"])),
    ("requiressl", "PGREQUIRESSL", Support::Only(&["0", "1"])),
    ("channel_binding", "PGCHANNELBINDING", Support::Only(&["disable", "prefer"])),
    ("gssencmode", "PGGSSENCMODE", Support::Only(&["disable", "prefer"])),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", Support::Only(&["TLSv1", "TLSv1.1", "TLSv1.2"])),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", Support::Only(&["TLSv1.3"])),
    ("sslnegotiation", "PGSSLNEGOTIATION", Support::Only(&["postgres"])),
    ("sslcertmode", "PGSSLCERTMODE", Support::Only(&["allow"])),
    ("sslsni", "PGSSLSNI", Support::Only(&["1"])),
    ("sslcrl", "PGSSLCRL", Support::Only(&[])),
    ("sslcrldir", "PGSSLCRLDIR", Support::Only(&[])),
    ("require_auth", "PGREQUIREAUTH", Support::Only(&[])),
    ("requirepeer", "PGREQUIREPEER", Support::Only(&[])),
    ("service", "PGSERVICE", Support::Only(&[])),
    ("client_encoding", "", Support::Ignored),
    ("fallback_application_name", "", Support::Ignored),
    ("gssdelegation", "", Support::Ignored),
    ("gsslib", "", Support::Ignored),
    ("keepalives", "", Support::Ignored),
    ("keepalives_count", "", Support::Ignored),
    ("keepalives_idle", "", Support::Ignored),
    ("keepalives_interval", "", Support::Ignored),
    ("krbsrvname", "", Support::Ignored),
    ("load_balance_hosts", "", Support::Ignored),
    ("sslcompression", "", Support::Ignored),
    ("tcp_user_timeout", "", Support::Ignored),
];

/// One of the servers that a URL names.
pub(super) struct Host {
    pub options: PgConnectOptions,
    /// Connected to in place of the host's name.
    pub address: Option<IpAddr>,
    pub verification: Option<Verification>,
}

pub(super) struct Parameters {
    values: BTreeMap<String, String>,
    /// The user's `~/.postgresql`, in which libpq looks for certificates.
    defaults: Option<PathBuf>,
}

impl Parameters {
    pub(super) fn read(url: &str) -> anyhow::Result<Self> {
        Self::read_with(url, |name| env::var(name).ok())
    }

    fn read_with(url: &str, variable: impl Fn(&str) -> Option<String>) -> anyhow::Result<Self> {
        let mut values = split(url)?;
        for name in values.keys() {
            let is_known = is_option(name) || PARAMETERS.iter().any(|(known, ..)| known == name);
            ensure!(is_known, "the parameter {name:?} is not supported");
        }
        for (name, variable_name, support) in PARAMETERS {
            let mut source = *name;
            if !values.contains_key(*name)
                && !variable_name.is_empty()
                && let Some(value) = variable(variable_name).filter(|value| !value.is_empty())
            {
                values.insert((*name).into(), value);
                source = variable_name;
            }
            if let (Support::Only(allowed), Some(value)) = (support, values.get(*name)) {
                ensure!(!allowed.is_empty(), "{source} is not supported");
                let is_allowed = allowed.iter().any(|one| one.eq_ignore_ascii_case(value));
                ensure!(is_allowed, "{source} is supported only as {}", allowed.join(" or "));
            }
        }
        Ok(Self { values, defaults: variable("HOME").map(|home| PathBuf::from(home).join(".postgresql")) })
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).map_or_else(Vec::new, |list| list.split(',').collect())
    }

    pub(super) fn asks_for_a_primary(&self) -> bool {
        self.get("target_session_attrs").is_some_and(|kind| !kind.eq_ignore_ascii_case("any"))
    }

    pub(super) fn connect_timeout(&self) -> anyhow::Result<Option<Duration>> {
        let seconds = self.get("connect_timeout").map(str::parse::<i32>).transpose();
        let seconds = seconds.context("connect_timeout must be a number of seconds")?;
        Ok(seconds.filter(|&seconds| seconds > 0).map(|seconds| Duration::from_secs(seconds as u64)))
    }

    pub(super) fn hosts(&self) -> anyhow::Result<Vec<Host>> {
        let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|name| self.list(name));
        let count = names.len().max(addresses.len()).max(1);
        ensure!(
            [&names, &addresses].iter().all(|list| [0, count].contains(&list.len()))
                && [0, 1, count].contains(&ports.len()),
            "host, hostaddr and port must list equally many values"
        );
        let (mode, verification) = self.tls()?;
        let host = |index: usize| {
            let [name, address, port] =
                [names.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                    .map(|value| value.copied().filter(|value| !value.is_empty()));
            let mut options = self.options(name.or(address), port)?;
            let address = address.map(str::parse).transpose().context("hostaddr must be an IP address")?;
            let is_socket = options.get_socket().is_some() || options.get_host().starts_with('/');
            if let Some(address) = address {
                ensure!(!is_socket, "hostaddr cannot go with a socket's directory as the host");
                options = options.hostaddr(address);
            }
            // libpq uses no TLS on a Unix socket, whatever the mode.
            let options = options.ssl_mode(if is_socket { PgSslMode::Disable } else { mode });
            Ok(Host { options, address, verification: verification.clone().filter(|_| !is_socket) })
        };
        (0..count).map(host).collect()
    }

    /// They go through a URL, since only then does sqlx look the host's password up in `.pgpass`.
    fn options(&self, host: Option<&str>, port: Option<&str>) -> anyhow::Result<PgConnectOptions> {
        port.map(str::parse::<u16>).transpose().context("a port must be a number up to 65535")?;
        let is_passed = |name: &str| {
            is_option(name)
                || matches!(name, "sslcert" | "sslkey")
                || PARAMETERS
                    .iter()
                    .any(|(known, _, support)| *known == name && matches!(support, Support::Passed))
        };
        let mut url = Url::parse("postgres://")?;
        url.query_pairs_mut()
            .extend_pairs(self.values.iter().filter(|(name, value)| is_passed(name) && !is_pem(value)))
            .extend_pairs(host.map(|host| ("host", host)))
            .extend_pairs(port.map(|port| ("port", port)));
        // No column is a float, and PgBouncer refuses a connection that sets this.
        Ok(PgConnectOptions::from_url(&url)?.extra_float_digits(None).disable_statement_logging())
    }

    /// The mode, and what the server's certificate must satisfy if anything.
    fn tls(&self) -> anyhow::Result<(PgSslMode, Option<Verification>)> {
        use PgSslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
        let root = self.get("sslrootcert");
        let mode = match self.get("sslmode") {
            Some(mode) => mode
                .parse()
                .ok()
                .context("sslmode must be disable, allow, prefer, require, verify-ca or verify-full")?,
            None if root == Some("system") => VerifyFull,
            None if self.get("requiressl") == Some("1") => Require,
            None => Prefer,
        };
        ensure!(
            self.get("sslpassword").is_none() || self.get("sslkey").is_none(),
            "sslpassword is not supported; give an sslkey that is not encrypted"
        );
        let default =
            |file| self.defaults.as_ref().map(|folder| folder.join(file)).filter(|path| path.exists());
        let read = |path: PathBuf| {
            crate::protocol::tls::read_pem(&path).context("sslrootcert").map(Authorities::Pem)
        };
        let authorities = match (mode, root, default("root.crt")) {
            (VerifyFull, Some("system"), _) | (VerifyFull, None, None) => Authorities::System,
            // Anyone can get a certificate from a public authority, so only its name tells servers apart.
            (_, Some("system"), _) => bail!("sslrootcert=system needs sslmode=verify-full"),
            (VerifyCa, None, None) => bail!("sslmode=verify-ca needs sslrootcert"),
            (Disable | Allow, ..) | (Prefer, None, _) | (Require, None, None) => return Ok((mode, None)),
            (_, Some(pem), _) if is_pem(pem) => Authorities::Pem(pem.into()),
            (_, Some(file), _) => read(file.into())?,
            (_, None, Some(file)) => read(file)?,
        };
        ensure!(default("root.crl").is_none(), "sslcrl is not supported, and ~/.postgresql/root.crl sets it");
        let identity = match [self.pem("sslcert")?, self.pem("sslkey")?] {
            [Some(certificate), Some(key)] => {
                Some(crate::protocol::tls::Identity { certificate, key: key.into() })
            }
            [None, None] => None,
            _ => bail!("sslcert and sslkey must be given together"),
        };
        Ok((mode, Some(Verification::new(authorities, matches!(mode, VerifyFull), identity)?)))
    }

    /// The text of the file that a parameter names.
    fn pem(&self, name: &'static str) -> anyhow::Result<Option<String>> {
        let read = |value: &str| match is_pem(value) {
            true => Ok(value.into()),
            false => crate::protocol::tls::read_pem(value.as_ref()).context(name),
        };
        self.get(name).map(read).transpose()
    }
}

/// sqlx lets a variable hold a certificate or a key, in place of a file's name.
fn is_pem(value: &str) -> bool {
    value.trim_start().starts_with("-----BEGIN")
}

/// sqlx's way to give one of the server's settings.
fn is_option(name: &str) -> bool {
    name.starts_with("options[") && name.ends_with(']')
}

/// The parts of `postgres://user:password@host:port,host:port/dbname?name=value`, as parameters.
fn split(url: &str) -> anyhow::Result<BTreeMap<String, String>> {
    let rest = url.split_once(':').map_or("", |(_, rest)| rest);
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = match place.strip_prefix("//") {
        Some(place) => place.split_once('/').unwrap_or((place, "")),
        None => ("", place.trim_start_matches('/')),
    };
    let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();

    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut values = BTreeMap::new();
    for (name, value) in
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)]
    {
        let value =
            percent_decode_str(value).decode_utf8().with_context(|| format!("the {name} is not UTF-8"))?;
        values.insert(name.into(), value.into_owned());
    }
    ensure!(
        !query.split('&').any(|pair| !pair.is_empty() && !pair.contains('=')),
        "a parameter has no `=`; in a password, write `?` as %3F and `&` as %26"
    );
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        ensure!(!name.contains('@'), "a parameter's name has an `@`; in a password, write `?` as %3F");
        let (name, value) = match (&*name, &*value) {
            ("ssl", "true") => ("sslmode", "require"),
            ("ssl-mode", value) => ("sslmode", value),
            ("ssl-root-cert" | "ssl-ca", value) => ("sslrootcert", value),
            ("ssl-cert", value) => ("sslcert", value),
            ("ssl-key", value) => ("sslkey", value),
            pair => pair,
        };
        values.insert(name.into(), value.into());
    }
    values.retain(|_, value| !value.is_empty());
    Ok(values)
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(url: &str, variables: &[(&str, &str)]) -> anyhow::Result<Vec<Host>> {
        let variable = |name: &str| variables.iter().find(|pair| pair.0 == name).map(|pair| pair.1.into());
        Parameters::read_with(url, variable)?.hosts()
    }

    #[test]
    fn each_host_gets_its_port() {
        for (url, expected) in [
            ("postgres://a:1,[::1]:2/db", [("a", 1), ("::1", 2)]),
            ("postgres://me:p@ss@a,b/db?port=7", [("a", 7), ("b", 7)]),
            ("postgresql:///db?host=a,b&port=1,2", [("a", 1), ("b", 2)]),
            ("postgres://?hostaddr=127.0.0.1,127.0.0.2&port=3", [("127.0.0.1", 3), ("127.0.0.2", 3)]),
        ] {
            let hosts = hosts(url, &[]).unwrap();
            let found: Vec<_> =
                hosts.iter().map(|host| (host.options.get_host(), host.options.get_port())).collect();
            assert_eq!(found, expected, "{url}");
        }
        let [socket] = &hosts("postgres://m%40e@%2Frun/d%20b?sslmode=require", &[]).unwrap()[..] else {
            panic!()
        };
        assert_eq!(socket.options.get_socket(), Some(&"/run".into()));
        assert_eq!((socket.options.get_username(), socket.options.get_database()), ("m@e", Some("d b")));
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_by_name_and_no_secret_is_quoted() {
        for (query, variable, named) in [
            ("channel_binding=require", None, "channel_binding"),
            ("", Some(("PGCHANNELBINDING", "require")), "PGCHANNELBINDING"),
            ("gssencmode=require", None, "gssencmode"),
            ("require_auth=scram-sha-256", None, "require_auth"),
            ("ssl_min_protocol_version=TLSv1.3", None, "ssl_min_protocol_version"),
            ("sslcrl=list", None, "sslcrl"),
            ("sslmod=verify-full", None, "sslmod"),
            ("sslmode=secret", None, "sslmode"),
            ("", Some(("PGSSLMODE", "verify_full")), "sslmode"),
            ("sslmode=verify-ca", None, "sslrootcert"),
            ("sslmode=require&sslrootcert=system", None, "verify-full"),
            ("sslmode=require&sslrootcert=/no/such/file", None, "sslrootcert"),
            ("sslkey=key&sslpassword=secret", None, "sslpassword"),
            ("target_session_attrs=standby", None, "target_session_attrs"),
            ("password=half&secret", None, "%26"),
            ("password=a#b&sslcrl=list", None, "sslcrl"),
            ("port=secret", None, "port"),
            ("port=1,2", None, "equally many"),
        ] {
            let refusal = hosts(&format!("postgres://me:secret@host/db?{query}"), variable.as_slice()).err();
            let refusal = format!("{:#}", refusal.expect(query));
            assert!(refusal.contains(named) && !refusal.contains("secret"), "{query}: {refusal}");
        }
    }
}

//! Flags and values that several commands share.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::ensure;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::value::RawValue;

use crate::{
    format::Format,
    math::{
        code::Scheme,
        number::{Operand, Precision},
    },
    protocol::{
        report::{Grid, OperandName, PrecisionName, SchemeName},
        tls::Identity,
    },
};

#[derive(clap::Args)]
pub(super) struct CodeArgs {
    /// Colluding domains that learn nothing; 0 means no privacy [default: 1]
    #[arg(short, long = "colluders")]
    pub t: Option<usize>,
    /// Domains that may be slow, dead or lying [default: 0]
    #[arg(short, long = "stragglers")]
    pub s: Option<usize>,
    /// The code family: `auto` picks MP or GGASP, and `best` picks among all [default: auto]
    #[arg(long, value_parser = one_of(Scheme::ALL, Scheme::name).map(SchemeName))]
    pub scheme: Option<SchemeName>,
    /// Cut A into K × M blocks and B into M × L [default: the fastest that the pool can serve]
    #[arg(long, value_name = "K,M,L", value_parser = grid)]
    pub partition: Option<Grid>,
    /// Let workers see this operand, such as a published model; T + S + 1 domains then suffice
    #[arg(long, value_name = "OPERAND", value_parser = one_of(Operand::ALL, Operand::name).map(OperandName))]
    pub public: Option<OperandName>,
}

#[derive(clap::Args)]
pub(super) struct NumberArgs {
    /// For integers, a promise that every |x| < 2^N; for floats, the precision kept
    #[arg(long, value_name = "N")]
    pub bits: Option<u32>,
    /// For floats, about the accuracy of float16, float32 or float64, at 1, 2 or 4 primes
    #[arg(long, conflicts_with_all = ["bits", "modulus"],
        value_parser = one_of(Precision::ALL, Precision::name).map(PrecisionName))]
    pub precision: Option<PrecisionName>,
    /// Multiply modulo Q, from 2 to 2^64: digits, or a form such as 2^61-1
    #[arg(long, value_name = "Q", value_parser = modulus)]
    pub modulus: Option<u128>,
}

impl NumberArgs {
    pub(super) fn modulus_as_json(&self) -> serde_json::Result<Option<Box<RawValue>>> {
        self.modulus.map(|modulus| serde_json::value::to_raw_value(&modulus.to_string())).transpose()
    }
}

/// One of these values, by its name.
pub(super) fn one_of<T: Copy + Send + Sync>(
    values: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(values.iter().map(|&value| name(value))).try_map(move |given| {
        values.iter().copied().find(|&value| name(value) == given).ok_or("no such value")
    })
}

pub(super) fn format() -> impl TypedValueParser<Value = Format> {
    one_of(Format::ALL, Format::name)
}

pub(super) fn three_sizes(text: &str) -> Result<[usize; 3], &'static str> {
    let sizes: Option<Vec<_>> =
        text.split(',').map(|size| size.trim().parse().ok().filter(|&size| size > 0)).collect();
    sizes.and_then(|sizes| sizes.try_into().ok()).ok_or("give three positive whole numbers, such as 2,3,2")
}

pub(super) fn grid(text: &str) -> Result<Grid, &'static str> {
    three_sizes(text).map(|[k, m, l]| Grid { k, m, l })
}

/// A count of bytes, with an optional unit: `512MiB`, `2G`, `1Gi`. Every unit is a power of 1024.
pub(super) fn bytes(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().to_lowercase();
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|&prefix| prefix == unit.trim_end_matches('b').trim_end_matches('i'));
    let bytes =
        digits.parse::<u64>().ok().zip(power).and_then(|(count, power)| count.checked_mul(1 << (10 * power)));
    bytes.filter(|&bytes| bytes > 0).ok_or("give a positive size, such as 1048576, 512MiB or 2GiB")
}

/// Digits, or a power with an optional offset: `2^64`, `2^61-1`, `10^9+7`.
fn modulus(text: &str) -> Result<u128, &'static str> {
    let power = || {
        let (base, rest) = text.split_once('^')?;
        let (exponent, offset) = rest.find(['+', '-']).map_or((rest, "0"), |at| rest.split_at(at));
        base.parse::<u128>()
            .ok()?
            .checked_pow(exponent.parse().ok()?)?
            .checked_add_signed(offset.parse().ok()?)
    };
    text.parse().ok().or_else(power).ok_or("give a whole number, such as 65537 or 2^61-1")
}

pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replace("localhost:", "127.0.0.1:")
        .parse()
        .map_err(|_| "give an address and a port, such as 127.0.0.1:8080 or 0.0.0.0:8080")
}

pub(super) fn positive() -> impl TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(1..)
}

/// Lets a switch's variable be `1`, `true`, `yes` or their opposites.
pub(super) fn switch() -> clap::builder::BoolishValueParser {
    clap::builder::BoolishValueParser::new()
}

#[derive(clap::Args)]
pub(super) struct TlsArgs {
    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(long, env = "SDMM_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, env = "SDMM_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Allow plain HTTP off loopback, for when a proxy or a mesh encrypts the links
    #[arg(long, env = "SDMM_INSECURE_HTTP", value_parser = switch())]
    pub insecure_http: bool,
}

impl TlsArgs {
    pub(super) fn identity(&self) -> anyhow::Result<Option<Identity>> {
        self.tls_cert
            .as_ref()
            .zip(self.tls_key.as_ref())
            .map(|(cert, key)| Identity::load(cert, key))
            .transpose()
    }

    pub(super) fn check_plain(&self, address: SocketAddr, has_tls: bool) -> anyhow::Result<()> {
        ensure!(
            has_tls || self.insecure_http || address.ip().to_canonical().is_loopback(),
            "plain HTTP on {address} would expose keys and matrices; give --tls-cert and --tls-key \
             (`sdmm certificate` makes a pair), or --insecure-http if something else encrypts the links"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units() {
        assert_eq!(
            ["7", "2KiB", "3m", "1Gi", "1 GB"].map(bytes),
            [7, 2048, 3 << 20, 1 << 30, 1 << 30].map(Ok)
        );
        assert!(["", "0", "-1", "1.5G", "1X", "99999999999T"].into_iter().all(|text| bytes(text).is_err()));
    }

    #[test]
    fn a_modulus_may_be_a_power() {
        assert_eq!(
            ["13", "2^64", "2^61-1", "10^9+7"].map(modulus),
            [13, 1 << 64, (1 << 61) - 1, 1_000_000_007].map(Ok)
        );
        assert!(["", "-3", "2^999", "2^", "2^3-9"].into_iter().all(|text| modulus(text).is_err()));
    }

    #[test]
    fn listening_in_plain_off_loopback_needs_the_flag() {
        let allowed = |address: &str, has_tls, insecure_http| {
            TlsArgs { tls_cert: None, tls_key: None, insecure_http }
                .check_plain(address.parse().unwrap(), has_tls)
                .is_ok()
        };
        assert!(allowed("127.0.0.1:1", false, false) && allowed("[::1]:1", false, false));
        assert!(!allowed("0.0.0.0:1", false, false) && !allowed("10.0.0.1:1", false, false));
        assert!(allowed("0.0.0.0:1", true, false) && allowed("0.0.0.0:1", false, true));
    }
}

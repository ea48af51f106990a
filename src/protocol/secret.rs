//! Making, reading and comparing secrets.

use std::{
    env, fs,
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, bail};
use aws_lc_rs::{
    digest::{SHA256, digest},
    hmac,
};
use secrecy::SecretString;
use subtle::ConstantTimeEq;

/// That many random bytes, in hexadecimal.
pub(crate) fn random_hex<const BYTES: usize>() -> String {
    hex::encode(rand::random::<[u8; BYTES]>())
}

pub(crate) fn generate() -> SecretString {
    random_hex::<32>().into()
}

/// SHA-256, in hexadecimal. Keys are long and random, so a slow hash would add nothing.
pub(crate) fn hash(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(digest(&SHA256, bytes.as_ref()))
}

/// HMAC-SHA-256, for hashing what may be guessable.
pub(crate) struct KeyedHash(hmac::Key);

impl KeyedHash {
    pub(crate) fn new(key: &str) -> Self {
        // HMAC would shorten a long key to its plain hash, which the database holds.
        Self(hmac::Key::new(hmac::HMAC_SHA256, hash(format!("keyed hash {key}")).as_bytes()))
    }

    pub(crate) fn of(&self, bytes: &[u8]) -> String {
        hex::encode(hmac::sign(&self.0, bytes))
    }
}

/// Compares two hashes in constant time.
pub(crate) fn same(a: &str, b: &str) -> bool {
    a.as_bytes().ct_eq(b.as_bytes()).into()
}

/// Whether the text can travel in an `Authorization` header.
pub(crate) fn is_token(text: &str) -> bool {
    (1..=512).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// The variable `name`, or the contents of the file that `name_FILE` gives.
pub(crate) fn from_env(name: &str) -> anyhow::Result<Option<SecretString>> {
    let set = |name: &str| env::var_os(name).filter(|value| !value.is_empty());
    match (set(name), set(&format!("{name}_FILE"))) {
        (Some(_), Some(_)) => bail!("set {name} or {name}_FILE, not both"),
        (Some(value), None) => {
            Ok(Some(value.to_str().with_context(|| format!("{name} is not UTF-8"))?.trim().into()))
        }
        (None, Some(path)) => read(path.as_ref()).map(Some).with_context(|| format!("{name}_FILE")),
        (None, None) => Ok(None),
    }
}

pub(crate) fn read(path: &Path) -> anyhow::Result<SecretString> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text.trim().into())
}

/// Creates a file that only its owner can read, whole or not at all, and never over another.
pub(crate) fn write_new(path: &Path, contents: &str) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
    file.write_all(contents.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    Ok(())
}

/// Creates a directory, and its parents, that only its owner can enter.
pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

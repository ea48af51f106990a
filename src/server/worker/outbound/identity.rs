//! The secret by which coordinators know an outbound worker again after a restart.

use std::{fs::File, path::Path};

use anyhow::{Context, ensure};
use secrecy::{ExposeSecret, SecretString};

use crate::protocol::{secret, tunnel};

const FILE: &str = "worker.identity";

/// Makes it at the first start. A damaged one is not replaced: under a new identity, the directory could
/// take its shares to another domain without the coordinators' record of it.
pub(super) fn load(directory: &Path) -> anyhow::Result<SecretString> {
    let path = directory.join(FILE);
    if !path.exists() {
        secret::write_new(&path, &format!("{}\n", secret::generate().expose_secret()))
            .and_then(|()| File::open(directory)?.sync_all())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let identity = secret::read(&path)?;
    ensure!(
        tunnel::is_random_id(identity.expose_secret()),
        "{} is damaged; empty the directory to start as a new replica",
        path.display()
    );
    Ok(identity)
}

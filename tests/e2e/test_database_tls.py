"""A database URL protects what it would protect in libpq, which `psql` shows."""

import os
import shutil
import subprocess

import pytest
from harness import Postgres
from outside import certificate
from pools import coordinator_on, multiplies


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    certificate(folder, "authority")
    certificate(folder, "unrelated")
    certificate(folder, "issued", "IP:127.0.0.1", issuer="authority")
    certificate(folder, "self-signed", "IP:127.0.0.1")
    certificate(folder, "certified", issuer="authority")
    return folder


@pytest.fixture(scope="module")
def cluster(files):
    with Postgres() as cluster:
        for file in files.iterdir():
            shutil.chown(shutil.copy(file, cluster.home / "data"), cluster.home.owner())
        cluster.sql("CREATE ROLE certified LOGIN SUPERUSER")
        rules = cluster.home / "data" / "pg_hba.conf"
        rules.write_text("hostssl all certified 127.0.0.1/32 cert\nhost all sdmm 127.0.0.1/32 trust\n")
        yield cluster


def show(cluster, name):
    """Restarts the server with that certificate, or with no TLS."""
    settings = f"ssl_cert_file = '{name}.crt'\nssl_key_file = '{name}.key'\nssl_ca_file = 'authority.crt'\n"
    file = cluster.home / "data" / "postgresql.auto.conf"
    if file.read_text() != (text := f"ssl = on\n{settings}" if name else ""):
        file.write_text(text)
        cluster.tool("pg_ctl", "restart", "--log=log", "--mode=fast")


def start(url, folder, **env):
    """The coordinator's refusal, or None if it serves."""
    coordinator = coordinator_on(url, folder, "--local-workers=3", "--log-level=debug")
    coordinator.env |= env
    try:
        with coordinator:
            assert multiplies(coordinator.api)
            assert "passphrase" not in coordinator.log.read_text()
    except RuntimeError:
        refusal = coordinator.log.read_text()
        shutil.rmtree(coordinator.home)
        assert "passphrase" not in refusal
        return refusal


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


# The server's certificate, the URL's parameters, variables, and a word of the refusal if there is one.
AS_LIBPQ = [
    (None, "sslpassword=passphrase&keepalives=1&connect_timeout=10", {}, None),
    (None, "sslrootcert=authority.crt", {}, None),
    (None, "sslmode=require&sslrootcert=authority.crt", {}, "no TLS"),
    (None, "", {"PGREQUIRESSL": "1"}, "TLS"),
    (None, "channel_binding=require", {}, "channel_binding"),
    (None, "sslmod=require", {}, "sslmod"),
    ("issued", "sslmode=require", {}, None),
    ("issued", "sslmode=require&sslrootcert=authority.crt", {}, None),
    ("issued", "sslmode=require&sslrootcert=unrelated.crt", {}, "UnknownIssuer"),
    ("issued", "sslmode=require", {"PGSSLROOTCERT": "unrelated.crt"}, "UnknownIssuer"),
    ("issued", "sslmode=require", {"HOME": "unrelated"}, "UnknownIssuer"),
    ("issued", "sslmode=verify-full", {"HOME": "authority"}, None),
    ("issued", "sslmode=verify-full", {}, "UnknownIssuer"),
    ("issued", "sslmode=verify-ca", {"SSL_CERT_FILE": "authority.crt"}, "sslrootcert"),
    ("issued", "sslmode=verify-ca&sslrootcert=unrelated.crt", {"SSL_CERT_FILE": "authority.crt"}, "Unknown"),
    ("issued", "sslmode=verify-ca&sslrootcert=authority.crt&host=other.invalid", {}, None),
    ("issued", "sslmode=verify-full&sslrootcert=authority.crt&host=other.invalid", {}, "not valid for name"),
    ("issued", "sslmode=verify-full&sslrootcert=authority.crt", {}, None),
    ("issued", "sslmode=verify-full&sslrootcert=authority.crt&user=certified", {}, "certificate"),
    (
        "issued",
        "sslrootcert=authority.crt&user=certified&sslcert=certified.crt&sslkey=certified.key",
        {},
        None,
    ),
    ("issued", "sslmode=require&user=certified&sslcert=certified.crt&sslkey=certified.key", {}, None),
    ("self-signed", "sslmode=verify-full&sslrootcert=self-signed.crt", {}, None),
    ("self-signed", "sslmode=verify-full&sslrootcert=self-signed.crt&host=other.invalid", {}, "for name"),
    ("self-signed", "sslmode=require&sslrootcert=unrelated.crt", {}, "sslrootcert"),
]


@pytest.mark.parametrize(("shown", "query", "variables", "refusal"), AS_LIBPQ)
def test_it_connects_where_libpq_does(cluster, files, store, tmp_path, shown, query, variables, refusal):
    def in_full(value):
        return str(files / value) if value.endswith((".crt", ".key")) else value

    show(cluster, shown)
    pairs = (pair.split("=") for pair in query.split("&") if pair)
    url = f"{cluster.url}?hostaddr=127.0.0.1" + "".join(f"&{name}={in_full(value)}" for name, value in pairs)
    env = {name: in_full(value) for name, value in variables.items()} | {"HOME": str(tmp_path)}
    if root := variables.get("HOME"):
        (tmp_path / ".postgresql").mkdir()
        shutil.copy(files / f"{root}.crt", tmp_path / ".postgresql" / "root.crt")
    psql = subprocess.run([f"{os.environ['PG_BIN']}/psql", url, "-c", ""], env=env, capture_output=True)
    assert (psql.returncode == 0) == (refusal is None), psql.stderr
    found = start(url, store, **env)
    assert found is None if refusal is None else refusal in found


def test_the_systems_authorities_imply_verify_full(cluster, files, store):
    """`psql` knows `system` only from version 16."""
    url, trusted = f"{cluster.url}?sslrootcert=system", str(files / "authority.crt")
    show(cluster, None)
    assert "no TLS" in start(f"{url}&sslpassword=passphrase", store, SSL_CERT_FILE=trusted)
    show(cluster, "issued")
    assert "UnknownIssuer" in start(url, store)
    assert "for name" in start(f"{url}&host=other.invalid&hostaddr=127.0.0.1", store, SSL_CERT_FILE=trusted)
    assert start(url, store, SSL_CERT_FILE=trusted) is None
    assert start(f"{cluster.url}?sslmode=verify-full", store, SSL_CERT_FILE=trusted) is None


def test_a_bad_line_of_the_password_file_is_not_logged(cluster, store, tmp_path):
    file = tmp_path / "pgpass"
    file.write_text("passphrase\n")
    file.chmod(0o600)
    assert start(cluster.url, store, PGPASSFILE=str(file)) is None

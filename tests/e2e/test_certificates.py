"""Certificates that OpenSSL made, pinned for a worker and given to `--ca-cert` and to Python's `ca_cert`."""

import shutil
import subprocess

import pytest
from harness import ADMIN_KEY, Coordinator, Sdmm, until
from outside import certificate, command
from pools import workers

import sdmm

# What the server shows, what its client trusts, and whether that serves.
CASES = [
    ("stock", "stock", True),
    ("leaf", "leaf", True),
    ("leaf", "authority", True),
    ("elsewhere", "elsewhere", True),
    ("expired", "expired", True),
    ("elsewhere", "authority", False),
    ("expired", "authority", False),
    ("leaf", "elsewhere", False),
    ("leaf", "stock", False),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    certificate(folder, "stock")
    certificate(folder, "authority")
    certificate(folder, "leaf", "IP:127.0.0.1", issuer="authority")
    certificate(folder, "elsewhere", "DNS:elsewhere.example", issuer="authority")
    shutil.copy(folder / "leaf.key", folder / "expired.key")
    for step in [
        "-x509toreq -in leaf.crt -signkey leaf.key -out expired.csr",
        "-req -in expired.csr -CA authority.crt -CAkey authority.key -days 0 -out expired.crt",
    ]:
        subprocess.run(["openssl", "x509", "-copy_extensions", "copy", *step.split()], cwd=folder, check=True)
    return folder


def showing(folder, name):
    return f"--tls-cert={folder / name}.crt", f"--tls-key={folder / name}.key"


@pytest.mark.parametrize(("shown", "trusted", "serves"), CASES)
def test_a_workers_pin(folder, keep, shown, trusted, serves):
    api = keep(Coordinator()).api
    url = keep(Sdmm("worker", *showing(folder, shown))).url.replace("http", "https")
    pin = (folder / f"{trusted}.crt").read_text()
    api.call("POST", "/v1/workers", json={"url": url, "domain": "own", "certificate": pin})
    if serves:
        assert api.product(api.submit(a=[[2]], b=[[3]], t=0, timeout_seconds=20)) == [[6]]
    else:
        until(lambda: "certificate" in workers(api)[0].get("fault", ""), "the worker is down")


@pytest.mark.parametrize(("shown", "trusted", "serves"), CASES)
def test_ca_cert(folder, keep, shown, trusted, serves):
    url = keep(Coordinator(*showing(folder, shown))).url.replace("http", "https")
    ran = command(url, "jobs", f"--ca-cert={folder / trusted}.crt")
    assert (ran.returncode, b"certificate" in ran.stderr) == ((0, False) if serves else (5, True)), ran.stderr
    pool = keep(sdmm.connect(url, ADMIN_KEY, ca_cert=f"{folder / trusted}.crt"))
    if serves:
        assert pool.list_hosted() == pool.list_hosted() == []
    else:
        with pytest.raises(sdmm.Unreachable, match="certificate"):
            pool.list_hosted()

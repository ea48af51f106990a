"""Certificates that OpenSSL made, pinned for a worker and given to `--ca-cert`."""

import pytest
from harness import Coordinator, Sdmm, until
from outside import certificate, command
from pools import workers

# What the server shows, what its client trusts, and whether that serves.
CASES = [
    ("stock", "stock", True),
    ("leaf", "leaf", True),
    ("leaf", "authority", True),
    ("elsewhere", "elsewhere", True),
    ("elsewhere", "authority", False),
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

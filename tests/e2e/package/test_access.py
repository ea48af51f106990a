"""The key goes to the named server alone, and shows nowhere. A local service leaves nothing behind."""

import gc
import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import traceback

import psutil
import pytest
from harness import ADMIN_KEY, BINARY, ROOT, Coordinator, until
from relay import Relay, Reply

import sdmm

SECRET = "a-key-that-must-never-be-shown"


@pytest.fixture(autouse=True)
def no_inherited_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SDMM_") and name != "SDMM_BIN"]:
        monkeypatch.delenv(name)


def test_the_environment_names_the_server_and_the_key(server, monkeypatch, tmp_path):
    with pytest.raises(ValueError, match="SDMM_SERVER"):
        sdmm.connect()
    monkeypatch.setenv("SDMM_SERVER", server.url + "/")
    with pytest.raises(ValueError, match="no key"):
        sdmm.connect()
    (tmp_path / "key").write_text(ADMIN_KEY + "\n")
    monkeypatch.setenv("SDMM_API_KEY_FILE", str(tmp_path / "key"))
    with sdmm.connect() as pool:
        assert pool.multiply([2], [3]) == 6
    with pytest.raises(ValueError, match="closed"):
        pool.multiply([2], [3])
    monkeypatch.setenv("SDMM_API_KEY", ADMIN_KEY)
    with pytest.raises(ValueError, match="not both"):
        sdmm.connect()


def test_plain_http_off_loopback_needs_a_flag(monkeypatch):
    """`connect` sends nothing."""
    for host in "sdmm.invalid", "127.0.0.1.invalid", "localhost.invalid", "192.0.2.1":
        with pytest.raises(ValueError, match="insecure_http"):
            sdmm.connect(f"http://{host}", SECRET)
    for url in "http://localhost:1", "http://[::1]:1", "http://127.0.0.2:1":
        sdmm.connect(url, SECRET).close()
    sdmm.connect("http://sdmm.invalid", SECRET, insecure_http=True).close()
    monkeypatch.setenv("SDMM_INSECURE_HTTP", "1")
    sdmm.connect("http://sdmm.invalid", SECRET).close()
    with pytest.raises(ValueError, match="insecure_http"):
        sdmm.connect("http://sdmm.invalid", SECRET, insecure_http=False)


def test_the_key_shows_nowhere(server, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("SDMM_API_KEY_FILE", SECRET)
    pool = sdmm.connect(server.url, SECRET)
    shown = [repr(pool), repr(vars(pool)), repr(vars(pool._connection))]
    for mistake in [
        pool.list_hosted,
        lambda: sdmm.connect(server.url),
        lambda: sdmm.connect(SECRET, server.url),
        lambda: sdmm.connect(server.url, f"{SECRET}\nmore").list_hosted(),
        lambda: sdmm.connect(server.url.replace("//", f"//me:{SECRET}@"), "key"),
    ]:
        with pytest.raises((ValueError, sdmm.Error)) as failure:
            mistake()
        shown += [*traceback.format_exception(failure.value), repr(failure.value.__context__)]
    assert "401" in caplog.text and SECRET not in "".join(shown) + caplog.text


def test_no_redirect_is_followed_and_no_proxy_used(server, relay, keep, monkeypatch):
    elsewhere = keep(Relay(server.port))
    monkeypatch.setenv("http_proxy", elsewhere.url)
    monkeypatch.setenv("no_proxy", "")
    relay.spoil("GET", lambda _: Reply(307, [("Location", f"{elsewhere.url}/v1/hosted")]))
    with pytest.raises(sdmm.Error, match="307.*no redirect is followed"):
        keep(sdmm.connect(relay.url, ADMIN_KEY)).list_hosted()
    assert elsewhere.exchanges == []


def test_another_kind_of_server_is_recognised(pool, relay):
    for status in 200, 404:
        relay.spoil("GET", lambda _, status=status: Reply(status, [("Content-Type", "text/html")], b"<html>"))
        with pytest.raises(sdmm.Error, match="check the URL"):
            pool.list_hosted()


def test_only_the_given_certificate_is_trusted(keep, tmp_path, monkeypatch):
    for name in "ours", "other":
        command = [BINARY, "certificate", "127.0.0.1", "--cert", f"{name}.crt", "--key", f"{name}.key"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    flags = ["--tls-cert", f"{tmp_path}/ours.crt", "--tls-key", f"{tmp_path}/ours.key"]
    url = keep(Coordinator("--local-workers", "3", *flags)).url.replace("http", "https")
    for authority in None, tmp_path / "other.crt":
        with pytest.raises(sdmm.Unreachable, match="certificate"):
            sdmm.connect(url, ADMIN_KEY, ca_cert=authority).list_hosted()
    with pytest.raises(ValueError, match="cannot read a PEM certificate"):
        sdmm.connect(url, ADMIN_KEY, ca_cert=tmp_path / "ours.key")
    monkeypatch.setenv("SDMM_CA_CERT", str(tmp_path / "ours.crt"))
    pickled = pickle.dumps(keep(sdmm.connect(url, ADMIN_KEY)))
    (tmp_path / "ours.crt").unlink()
    assert keep(pickle.loads(pickled)).multiply([2], [3]) == 6


@pytest.fixture
def leftovers(tmp_path, monkeypatch):
    """The processes and temporary files that have appeared since the test began."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = set(psutil.Process().children())
    return lambda: [*(set(psutil.Process().children()) - before), *tmp_path.iterdir()]


def test_a_local_service_ends_with_its_pool(leftovers, monkeypatch):
    monkeypatch.setenv("SDMM_DATABASE_URL", "not for this one")
    with sdmm.local(workers=3) as pool:
        pickle.loads(pickle.dumps(pool)).close()
        assert pool.multiply([2], [3]) == 6 and leftovers()
    assert leftovers() == []

    hosted = sdmm.local(workers=3).host([[2]])
    gc.collect()
    assert hosted @ [3] == [6]
    del hosted
    gc.collect()
    assert leftovers() == []


def test_a_local_service_that_cannot_start_says_why(leftovers, monkeypatch):
    with pytest.raises(sdmm.Error, match="--no-such-flag"):
        sdmm.local(flags=["--no-such-flag"])
    monkeypatch.setenv("SDMM_BIN", "no-such-program")
    with pytest.raises(FileNotFoundError, match="SDMM_BIN"):
        sdmm.local()
    assert leftovers() == []


def test_a_local_service_survives_ctrl_c_but_not_its_owner(tmp_path):
    program = """if True:
        import signal, time, sdmm
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pool = sdmm.local(workers=3)
        try:
            print("started", flush=True)
            time.sleep(60)
        except KeyboardInterrupt:
            print(pool.multiply([2], [3]), flush=True)
            time.sleep(60)
    """
    environment = os.environ | {"PYTHONPATH": str(ROOT / "python"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, process_group=0) as owner:
        try:
            assert owner.stdout.readline() == b"started\n"
            children = psutil.Process(owner.pid).children()
            os.killpg(owner.pid, signal.SIGINT)
            assert owner.stdout.readline() == b"6\n"
        finally:
            owner.kill()

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(children) == 2
    until(lambda: all(map(has_ended, children)), "its processes have ended")
    assert list(tmp_path.iterdir()) == []

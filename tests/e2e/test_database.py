"""Postgres as sites run it: with a standby, behind PgBouncer, and under their own authority."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import requests
from harness import Api, Postgres, until, unused_port
from outside import Relay, certificate, daemon
from pools import coordinator_on


@pytest.fixture
def primary(keep):
    return keep(Postgres())


def through(port):
    return f"postgres://sdmm@127.0.0.1:{port}/postgres"


def readiness(api):
    return api.session.get(f"{api.url}/readyz").status_code


def multiplies(api):
    return api.product(api.submit(a=[[2]], b=[[3]])) == [[6]]


def test_a_busy_coordinator_follows_a_failover_that_closes_no_connection(primary, keep, tmp_path):
    relay, standby = keep(Relay(primary.port)), keep(Postgres(standby_of=primary))
    api = keep(coordinator_on(through(relay.port), tmp_path, "--local-workers=3")).api
    before = api.wait(api.submit(a=[[4]], b=[[5]]))["id"]
    until(lambda: standby.sql("SELECT status FROM jobs") == "succeeded", "the standby has the job")
    answered, stop = threading.Semaphore(0), threading.Event()

    def ask_again_and_again():
        session = Api(api.url).session
        while not stop.wait(0.01):
            with suppress(requests.RequestException):
                session.get(f"{api.url}/v1/jobs", timeout=2)
                answered.release()

    with ThreadPoolExecutor(16) as clients:
        try:
            for _ in range(16):
                clients.submit(ask_again_and_again)
            assert all(answered.acquire(timeout=30) for _ in range(100))
            standby.tool("pg_ctl", "promote")
            relay.fail_over(standby.port)
            listeners = "SELECT 1 FROM pg_stat_activity WHERE query ~ '^(LISTEN|UPDATE installation)'"
            until(lambda: standby.sql(listeners), "the coordinator listens to the new primary")
        finally:
            stop.set()
    until(lambda: readiness(api) == 200, "the coordinator is ready")
    assert api.product(before) == [[20]] and multiplies(api)


def test_a_coordinator_is_not_ready_on_a_standby_and_leaves_it(primary, keep, tmp_path):
    relay = keep(Relay(primary.port))
    api = keep(coordinator_on(through(relay.port), tmp_path, "--local-workers=3")).api
    standby = keep(Postgres(standby_of=primary))
    relay.target = standby.port
    primary.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name <> 'psql'")
    until(lambda: api.session.get(f"{api.url}/v1/jobs").ok, "the coordinator reads from the standby")
    until(lambda: readiness(api) == 503, "the coordinator is not ready")

    # Its connections to the standby stay open, and go on answering.
    relay.target = primary.port
    until(lambda: readiness(api) == 200, "the coordinator is ready")
    assert multiplies(api)


def test_two_coordinators_fit_pgbouncers_defaults(primary, keep, tmp_path):
    port = unused_port()
    config = f"""[databases]
        postgres = host=127.0.0.1 port={primary.port} user=sdmm
        [pgbouncer]
        listen_addr = 127.0.0.1
        listen_port = {port}
        unix_socket_dir =
        auth_type = any
    """
    keep(daemon("pgbouncer", port, config, "-q", *(["--user=nobody"] if os.geteuid() == 0 else []), "config"))
    servers = [keep(coordinator_on(through(port), tmp_path, "--local-workers=3")) for _ in range(2)]
    with ThreadPoolExecutor(48) as clients:
        assert all(clients.map(lambda n: multiplies(Api(servers[n % 2].url)), range(96)))


def test_the_number_of_connections_is_a_setting(primary, keep, tmp_path):
    server = keep(coordinator_on(primary.url, tmp_path, "--local-workers=3", "--database-connections=2"))
    with ThreadPoolExecutor(12) as clients:
        assert all(clients.map(lambda _: multiplies(Api(server.url)), range(12)))
    others = "backend_type = 'client backend' AND application_name <> 'psql'"
    assert int(primary.sql(f"SELECT count(*) FROM pg_stat_activity WHERE {others}")) <= 2


def test_verify_full_takes_the_systems_authorities_or_a_file(primary, keep, tmp_path):
    authority = certificate(tmp_path, "authority")
    certificate(tmp_path, "server", "IP:127.0.0.1", issuer="authority")
    for name in ("server.crt", "server.key"):
        shutil.chown(shutil.copy(tmp_path / name, primary.home / "data"), primary.home.owner())
    primary.sql("ALTER SYSTEM SET ssl = on")
    primary.tool("pg_ctl", "restart", "--log=log")

    def start(query, **env):
        coordinator = coordinator_on(f"{primary.url}?sslmode=verify-full{query}", tmp_path / "store")
        coordinator.env |= env
        keep(coordinator)

    with pytest.raises(RuntimeError, match="UnknownIssuer"):
        start("")
    start(f"&sslrootcert={authority}")
    start("", SSL_CERT_FILE=str(authority))
    start("&sslrootcert=system", SSL_CERT_FILE=str(authority))

"""Postgres as sites run it: with a standby, behind PgBouncer, and now and then stalled."""

import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
import requests
from harness import Api, Postgres, until, unused_port
from outside import Relay, pgbouncer
from pools import coordinator_on, multiplies, readiness


@pytest.fixture
def primary(keep):
    return keep(Postgres())


def through(port):
    return f"postgres://sdmm@127.0.0.1:{port}/postgres"


def sessions(database, condition="true"):
    """The process ids of the coordinators' sessions."""
    others = "backend_type = 'client backend' AND application_name <> 'psql'"
    return set(database.sql(f"SELECT pid FROM pg_stat_activity WHERE {others} AND {condition}").split())


@contextmanager
def impatient_clients(api, method, path, **options):
    """Each gives up on its request after a moment, and sends it again."""
    stop = threading.Event()

    def ask_again_and_again():
        session = Api(api.url).session
        while not stop.wait(0.05):
            with suppress(requests.RequestException):
                session.request(method, api.url + path, timeout=0.5, **options)

    with ThreadPoolExecutor(8) as clients:
        try:
            for _ in range(8):
                clients.submit(ask_again_and_again)
            yield
        finally:
            stop.set()


@contextmanager
def locked(database, statement):
    psql = [f"{os.environ['PG_BIN']}/psql", "--no-psqlrc", "-qAt", database.url]
    with subprocess.Popen(psql, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as session:
        print(f"BEGIN; {statement}; SELECT 'held';", file=session.stdin, flush=True)
        assert session.stdout.readline() == "held\n"
        yield


def require_standby(database, name):
    database.sql(f"ALTER SYSTEM SET synchronous_standby_names = '{name}'")
    database.sql("SELECT pg_reload_conf()")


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
            listeners = "SELECT 1 FROM pg_stat_activity WHERE query ~ '^LISTEN|transaction_read_only'"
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
    port = keep(pgbouncer(primary.port))
    servers = [keep(coordinator_on(through(port), tmp_path, "--local-workers=3")) for _ in range(2)]
    with ThreadPoolExecutor(48) as clients:
        assert all(clients.map(lambda n: multiplies(Api(servers[n % 2].url)), range(96)))


def test_the_number_of_connections_is_a_setting(primary, keep, tmp_path):
    server = keep(coordinator_on(primary.url, tmp_path, "--local-workers=3", "--database-connections=2"))
    with ThreadPoolExecutor(12) as clients:
        assert all(clients.map(lambda _: multiplies(Api(server.url)), range(12)))
    assert len(sessions(primary)) <= 2


@pytest.mark.parametrize("way", ["direct", "pgbouncer", "a proxy that passes on no close"])
def test_abandoned_statements_are_ended_and_count_until_then(primary, keep, tmp_path, way):
    port = keep(pgbouncer(primary.port)) if way == "pgbouncer" else primary.port
    if way.startswith("a proxy"):
        relay = keep(Relay(primary.port))
        relay.passes_on_close, port = False, relay.port
    api = keep(coordinator_on(through(port), tmp_path, "--local-workers=3")).api
    seen = set()

    def have_come_and_gone():
        waiting = sessions(primary, "wait_event_type = 'Lock'")
        assert len(waiting) <= 7, "of its 8 connections, one listens"
        seen.update(waiting)
        return len(seen - waiting) >= 3

    with locked(primary, "LOCK TABLE jobs"), impatient_clients(api, "GET", "/v1/jobs"):
        until(have_come_and_gone, "waiting statements have been ended")
    until(lambda: readiness(api) == 200, "the coordinator is ready")
    assert multiplies(api)


def test_it_is_not_ready_while_jobs_can_only_be_read(primary, keep, tmp_path):
    api = keep(coordinator_on(primary.url, tmp_path)).api
    with locked(primary, "LOCK TABLE jobs IN SHARE MODE"):
        until(lambda: readiness(api) == 503, "the coordinator is not ready")
    until(lambda: readiness(api) == 200, "the coordinator is ready")


def test_without_its_synchronous_standby_it_reads_but_accepts_nothing(primary, keep, tmp_path):
    flags = ("--local-workers=3", "--database-connections=4")
    server = keep(coordinator_on(primary.url, tmp_path, *flags))
    api = server.api
    before = api.wait(api.submit(a=[[4]], b=[[5]]))["id"]
    require_standby(primary, "gone")
    until(lambda: readiness(api) == 503, "the coordinator is not ready")
    with impatient_clients(api, "POST", "/v1/keys", json={"name": "unsafe", "role": "client"}):
        until(lambda: len(sessions(primary, "wait_event = 'SyncRep'")) == 2, "writes have all their places")
        refused = api.session.post(f"{api.url}/v1/jobs", json={"a": [[2]], "b": [[3]]})
        assert refused.status_code == 503 and "database" in refused.text
        assert len(sessions(primary)) <= 4 and api.product(before) == [[20]]
    # Ending a commit that waits for the standby would have shown its row.
    assert primary.sql("SELECT count(*) FROM api_keys") == "0"

    server.kill()
    server.spawn()
    until(lambda: api.session.get(f"{api.url}/v1/jobs/{before}").ok, "a new process serves reads")
    require_standby(primary, "")
    until(lambda: readiness(api) == 200, "the coordinator is ready")
    assert multiplies(api)


def test_a_url_with_several_hosts_follows_the_primary(primary, keep, tmp_path):
    standby = keep(Postgres(standby_of=primary))
    hosts = ",".join(f"127.0.0.1:{port}" for port in (unused_port(), standby.port, primary.port))
    api = keep(coordinator_on(f"postgres://sdmm@{hosts}/postgres", tmp_path, "--local-workers=3")).api
    before = api.wait(api.submit(a=[[4]], b=[[5]]))["id"]
    until(lambda: standby.sql("SELECT status FROM jobs") == "succeeded", "the standby has the job")
    primary.stop()
    standby.tool("pg_ctl", "promote")
    until(lambda: sessions(standby, "query ~ '^LISTEN|transaction_read_only'"), "the coordinator listens")
    until(lambda: readiness(api) == 200, "the coordinator is ready")
    assert api.product(before) == [[20]] and multiplies(api)

"""The tests of the Python package reach a real server through a relay. Each must leave nothing on it."""

import pytest
from harness import ADMIN_KEY, Coordinator
from relay import Relay

import sdmm


@pytest.fixture(scope="module")
def server():
    with Coordinator("--local-workers", "4") as running:
        yield running
        assert "internal error" not in running.log.read_text()


@pytest.fixture
def relay(server):
    with Relay(server.port) as running:
        yield running
    api = server.api
    assert api.call("GET", "/v1/jobs").json()["jobs"] == []
    assert api.call("GET", "/v1/hosted").json()["hosted"] == []
    for upload in running.seen("POST /v1/matrices"):
        if upload.reply and upload.reply.status == 201:
            assert api.session.get(server.url + dict(upload.reply.headers)["location"]).status_code == 404


@pytest.fixture
def connect(relay, keep):
    """Connects through the relay. What the test hosts is erased at its end."""

    def connect_with(**options):
        pool = keep(sdmm.connect(relay.url, ADMIN_KEY, **options))
        pools.append(pool)
        return pool

    pools = []
    yield connect_with
    for pool in pools:
        for hosted in pool.list_hosted():
            hosted.delete()


@pytest.fixture
def pool(connect):
    return connect()

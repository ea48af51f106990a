import os
from contextlib import ExitStack

import pytest
from harness import Coordinator


@pytest.fixture
def keep():
    """Holds a context manager open for the rest of the test."""
    with ExitStack() as held:
        yield held.enter_context


@pytest.fixture(scope="module")
def client_environment():
    """The environment of a user with a client key, for a server with six local workers."""
    with Coordinator("--local-workers", "6") as server:
        key = server.api.call("POST", "/v1/keys", json={"name": "tests", "role": "client"}).json()["key"]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("SDMM_")}
        yield inherited | {"SDMM_SERVER": server.url, "SDMM_API_KEY": key, "no_proxy": "127.0.0.1"}

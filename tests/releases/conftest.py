from contextlib import ExitStack
from functools import partial

import pytest
from harness import BINARY, Coordinator, throwaway_postgres
from releases import RELEASED, output, released


@pytest.fixture
def keep():
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture(params=["sqlite", "postgres"])
def released_coordinator(request, keep):
    """It has no workers, and encrypts what it stores."""
    flags = ("--database-url", keep(throwaway_postgres())) if request.param == "postgres" else ()
    return keep(released(Coordinator("--lease-seconds=5", *flags, env={"SDMM_STORAGE_KEY": "k" * 32})))


@pytest.fixture(params=["released command", "released coordinator"])
def command_and_coordinator(request, keep, tmp_path):
    """One is a release's, and the other is today's. The command runs in `tmp_path`."""
    coordinator = Coordinator("--local-workers", "4")
    if request.param == "released command":
        return partial(output, RELEASED, keep(coordinator), tmp_path), coordinator
    return partial(output, BINARY, keep(released(coordinator)), tmp_path), coordinator

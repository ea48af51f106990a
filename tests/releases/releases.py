"""A release's binary, which `scripts/check-releases` builds, beside today's."""

import os
import subprocess
from pathlib import Path
from typing import TypeVar

from harness import ADMIN_KEY, BINARY, Coordinator, Sdmm
from pools import random_matrix

RELEASED = os.environ["SDMM_RELEASED_BIN"]
A, B = random_matrix(1, 40, 30), random_matrix(2, 30, 20)

Server = TypeVar("Server", bound=Sdmm)


def released(server: Server) -> Server:
    server.command[0] = RELEASED
    return server


def upgrade(server: Sdmm) -> None:
    """Starts today's binary in the place of a release's, with its port and its folder."""
    server.kill()
    server.command[0] = BINARY
    server.start()


def enrolling_worker(coordinator: Coordinator, domain: str) -> Sdmm:
    key = coordinator.api.call("POST", "/v1/keys", json={"name": domain, "role": "worker", "domain": domain})
    return Sdmm("worker", "--coordinator", coordinator.url, env={"SDMM_API_KEY": key.json()["key"]})


def output(binary: str, coordinator: Coordinator, folder: Path, *arguments: str) -> bytes:
    """What a command prints, which must succeed."""
    environment = {"SDMM_SERVER": coordinator.url, "SDMM_API_KEY": ADMIN_KEY}
    return subprocess.check_output([binary, *arguments], env=environment, cwd=folder)

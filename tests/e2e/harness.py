"""Real sdmm processes and a throwaway Postgres on loopback, for the Python tests and benchmarks."""

import io
import itertools
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import requests

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ["SDMM_BIN"]
ADMIN_KEY = "admin-key-for-tests-only-0123456789"

Array = npt.NDArray[Any]

PORTS = range(10000, 20000)
_next_ports = itertools.islice(itertools.cycle(PORTS), random.randrange(len(PORTS)), None)


def unused_port() -> int:
    """A port that no server of this run has had, even one that is stopped or not yet started.

    It lies under the ephemeral range, so that no outgoing connection takes it first.
    """
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", next(_next_ports))) as probe:
            return int(probe.getsockname()[1])


def until(condition: Callable[[], object], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(requests.ConnectionError, requests.Timeout):
            if condition():
                return
        time.sleep(0.03)
    raise TimeoutError(f"gave up waiting until {what}")


class Sdmm:
    """A `serve` or `worker` process in a scratch folder, with its log in `self.log`."""

    def __init__(self, command: str, *flags: str, env: dict[str, str] | None = None) -> None:
        self.port = unused_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.home = Path(tempfile.mkdtemp(prefix="sdmm-"))
        self.log = self.home / "log"
        self.command = [BINARY, command, "--listen", f"127.0.0.1:{self.port}", *flags]
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("SDMM_", "AWS_", "GOOGLE_", "AZURE_"))
        }
        self.env = inherited | {"SDMM_ADMIN_KEY": ADMIN_KEY} | (env or {})

    def spawn(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, cwd=self.home, env=self.env, stderr=log)

    def start(self) -> None:
        self.spawn()

        def is_ready() -> bool:
            if self.process.poll() is not None:
                raise RuntimeError(f"{self.command} ended: {self.log.read_text()}")
            probe = [BINARY, "health", "--listen", f"127.0.0.1:{self.port}"]
            return subprocess.run(probe, capture_output=True).returncode == 0

        try:
            until(is_ready, f"{self.command} is ready")
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        self.start()
        return self

    def close(self) -> None:
        self.kill()
        shutil.rmtree(self.home)

    def __exit__(self, *_: object) -> None:
        self.close()


class OutboundWorker(Sdmm):
    """A worker that dials out to this URL. It has no port, so starting it waits for nothing."""

    def __init__(self, key: str, url: str, *flags: str, env: dict[str, str] | None = None) -> None:
        super().__init__("worker", env={"SDMM_API_KEY": key} | (env or {}))
        self.command = [BINARY, "worker", "--outbound", "--coordinator", url, *flags]

    def start(self) -> None:
        self.spawn()


class Api:
    """The REST API, raising on any refusal."""

    def __init__(self, url: str, key: str = ADMIN_KEY) -> None:
        self.url, self.session = url, requests.Session()
        self.session.trust_env = False
        self.session.headers["Authorization"] = f"Bearer {key}"

    def call(self, method: str, path: str, **options: Any) -> requests.Response:
        reply = self.session.request(method, self.url + path, timeout=600, **options)
        if not reply.ok:
            raise requests.HTTPError(f"{method} {path}: {reply.status_code} {reply.text}", response=reply)
        return reply

    def register(self, url: str, domain: str) -> None:
        self.call("POST", "/v1/workers", json={"url": url, "domain": domain})

    def worker_key(self, domain: str) -> str:
        request = {"name": domain, "role": "worker", "domain": domain}
        return str(self.call("POST", "/v1/keys", json=request).json()["key"])

    def upload(self, matrix: Array) -> str:
        file = io.BytesIO()
        np.save(file, matrix)
        return str(self.call("POST", "/v1/matrices", data=file.getvalue()).json()["id"])

    def submit(self, **request: Any) -> str:
        return str(self.call("POST", "/v1/jobs", json=request).json()["id"])

    def wait(self, job: str) -> dict[str, Any]:
        while True:
            state: dict[str, Any] = self.call("GET", f"/v1/jobs/{job}?wait=30").json()
            if "finished_at" in state:
                return state

    def host(self, matrix: Array, **request: Any) -> str:
        """The hosted matrix's id, once it is ready."""
        hosted = self.call("POST", "/v1/hosted", json={"a_id": self.upload(matrix), **request}).json()["id"]
        self.wait_until_ready(hosted)
        return str(hosted)

    def wait_until_ready(self, hosted: str) -> None:
        path = f"/v1/hosted/{hosted}?wait=30"
        until(lambda: self.call("GET", path).json()["status"] == "ready", "the matrix is ready", 180)

    def query(self, hosted: str, b: Array) -> Array:
        reply = self.call("POST", f"/v1/hosted/{hosted}/multiply?format=npy", json=b.tolist())
        product: Array = np.load(io.BytesIO(reply.content))
        return product

    def product(self, job: str) -> Array:
        self.wait(job)
        product: Array = np.load(io.BytesIO(self.call("GET", f"/v1/jobs/{job}/download").content))
        return product


def connected(api: Api) -> int:
    """How many workers are up, with both their tunnels if they dial out."""
    workers = api.call("GET", "/v1/workers").json()["workers"]
    return sum(worker["healthy"] and worker.get("tunnels", 2) == 2 for worker in workers)


class Coordinator(Sdmm):
    def __init__(self, *flags: str, env: dict[str, str] | None = None) -> None:
        super().__init__("serve", *flags, env=env)
        self.api = Api(self.url)


class Postgres:
    """A throwaway cluster, new or following another. `scripts/postgres.sh` sets PG_BIN."""

    def __init__(self, standby_of: "Postgres | None" = None, env: dict[str, str] | None = None) -> None:
        self.env = os.environ | (env or {})
        self.primary = standby_of
        self.port = unused_port()
        self.url = f"postgres://sdmm@127.0.0.1:{self.port}/postgres"
        self.home = Path(tempfile.mkdtemp(prefix="sdmm-pg-"))
        self.owner = "nobody" if os.geteuid() == 0 else None  # Postgres refuses to run as root.
        if self.owner:
            shutil.chown(self.home, self.owner)

    def run(self, name: str, *arguments: str) -> str:
        command = [str(Path(os.environ["PG_BIN"]) / name), *arguments]
        return subprocess.check_output(
            command, cwd=self.home, env=self.env, user=self.owner, text=True
        ).strip()

    def tool(self, name: str, *arguments: str) -> None:
        self.run(name, "--pgdata=data", *arguments)

    def stop(self) -> None:
        if (self.home / "data" / "postmaster.pid").exists():
            self.tool("pg_ctl", "stop", "--mode=immediate")

    def sql(self, statement: str) -> str:
        return self.run("psql", "--no-psqlrc", "-At", self.url, "-c", statement)

    def __enter__(self) -> Self:
        if self.primary:
            source = f"--dbname={self.primary.url}"
            self.tool("pg_basebackup", source, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
        else:
            self.tool("initdb", "--username=sdmm", "--auth=trust", "--encoding=UTF8", "--no-sync")
        self.tool("pg_ctl", "start", "--log=log", f"--options=-p {self.port} -h 127.0.0.1 -k ''")
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.home)


@contextmanager
def throwaway_postgres() -> Iterator[str]:
    """The URL of a new cluster."""
    with Postgres() as cluster:
        yield cluster.url

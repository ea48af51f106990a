"""A throwaway service on this machine."""

import os
import re
import secrets
import shutil
import subprocess
import tempfile
import time
import weakref
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import metadata
from pathlib import Path

import httpx

from ._errors import Error
from ._pool import Pool, connect

START_SECONDS = 60

# Its input ends when this process does, even by SIGKILL, which no exit handler sees. It then ends the
# server, which is the only other member of its process group, and removes the data.
_WATCHDOG = 'read -r line; trap "" USR1; kill -s USR1 0; sleep 1; rm -rf "$1"'


def local(workers: int = 4, *, progress: bool | None = None, flags: Sequence[str] = ()) -> Pool:
    """Starts a coordinator and workers on loopback, to try things on.

    Workers on your own machine show the protocol and add no privacy. The service keeps its data in a
    private temporary folder. Both go when the pool is closed or this process ends, hosted matrices included.

    It runs the binary that `SDMM_BIN` names, or else the one that came with this package, or else the
    `sdmm` on the PATH.

    Args:
        workers: How many, each its own trust domain. A product needs at least 2t + s + 1.
        progress: As for `connect`.
        flags: More flags for `sdmm serve`, such as `["--memory", "2GiB"]`. It reads no `SDMM_` variable.
    """
    if workers < 1:
        raise ValueError("workers must be at least 1")
    command = [_binary(), "serve", "--listen", "127.0.0.1:0", "--local-workers", str(workers), *flags]
    key = secrets.token_hex(32)
    # Another service's settings, such as its database, must not reach this one.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SDMM_")}
    with ExitStack() as running:
        home = Path(tempfile.mkdtemp(prefix="sdmm-"))
        running.callback(shutil.rmtree, home, ignore_errors=True)
        # A group of their own also keeps a Ctrl-C, which should cancel one product, from ending them.
        watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, "sdmm-watchdog", home],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        running.callback(_end, watchdog)
        with (home / "log").open("wb") as log:
            server = subprocess.Popen(
                command,
                cwd=home,
                env=environment | {"SDMM_ADMIN_KEY": key},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=watchdog.pid,
            )
        running.callback(_end, server)

        pool = connect(_url_once_ready(server, home / "log"), key, progress=progress, retry_seconds=10)
        # A hosted matrix holds the connection, and may outlive the pool object.
        pool._stop_server = weakref.finalize(pool._connection, _stop, running.pop_all(), os.getpid())
        return pool


def _binary() -> str:
    if named := os.environ.get("SDMM_BIN"):
        if not (found := shutil.which(named)):
            raise FileNotFoundError(f"SDMM_BIN is {named}, which is no program")
        return os.path.abspath(found)
    # The package's record finds it even where its environment is not on the PATH.
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("sdmm") or []:
            if file.name == "sdmm" and (found := shutil.which(str(file.locate()))):
                return os.path.abspath(found)
    if found := shutil.which("sdmm"):
        return os.path.abspath(found)
    raise FileNotFoundError(
        "local() needs the sdmm binary, and this package was installed without it: set SDMM_BIN to its path, "
        "or use connect() with a server"
    )


def _url_once_ready(server: subprocess.Popen[bytes], log: Path) -> str:
    deadline = time.monotonic() + START_SECONDS
    with httpx.Client(trust_env=False) as client:
        while server.poll() is None and time.monotonic() < deadline:
            if url := re.search(r'"(http://127\.0\.0\.1:\d+)/?"', log.read_text(errors="replace")):
                with suppress(httpx.TransportError):
                    if client.get(f"{url[1]}/readyz").is_success:
                        return url[1]
            time.sleep(0.01)
    raise Error(f"the local server did not start: {log.read_text(errors='replace')[-2000:].strip()}")


def _end(process: subprocess.Popen[bytes]) -> None:
    with process:
        process.kill()


def _stop(running: ExitStack, owner: int) -> None:
    """A forked child leaves its parent's service alone."""
    if os.getpid() == owner:
        running.close()

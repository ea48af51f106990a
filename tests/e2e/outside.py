"""What a site puts around sdmm, on loopback: nginx, PgBouncer, bad links and certificates from OpenSSL."""

import io
import os
import re
import select
import shutil
import socket
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import numpy as np
from harness import ADMIN_KEY, BINARY, ROOT, Array, until, unused_port


def npy(matrix: Array) -> bytes:
    file = io.BytesIO()
    np.save(file, matrix)
    return file.getvalue()


def command(server: str, *arguments: object, key: str = ADMIN_KEY) -> subprocess.CompletedProcess[bytes]:
    """Runs `sdmm` as a client of that server."""
    env = {"SDMM_SERVER": server, "SDMM_API_KEY": key}
    return subprocess.run([BINARY, *map(str, arguments)], env=env, capture_output=True, timeout=120)


def listens(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


@contextmanager
def daemon(program: str, port: int, config: str, *flags: str) -> Iterator[None]:
    """Runs a program in a folder whose file `config` holds that text."""
    path = shutil.which(program) or f"/usr/sbin/{program}"
    with tempfile.TemporaryDirectory(prefix=f"sdmm-{program}-") as home:
        Path(home).chmod(0o777)
        (Path(home) / "config").write_text(config)
        with subprocess.Popen([path, *flags], cwd=home) as process:
            try:
                until(lambda: process.poll() is not None or listens(port), f"{program} listens")
                assert process.poll() is None, f"{program} refused its configuration"
                yield
            finally:
                process.terminate()


@contextmanager
def nginx(port: int, server_block: str) -> Iterator[None]:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    config = f"daemon off; pid pid; events {{}} http {{ access_log off; {folders} {server_block} }}"
    with daemon("nginx", port, config, "-p", ".", "-c", "config", "-e", "stderr"):
        yield


@contextmanager
def pgbouncer(target: int) -> Iterator[int]:
    """The port of a pooler, with its default settings, before that Postgres."""
    port = unused_port()
    config = f"""[databases]
        postgres = host=127.0.0.1 port={target} user=sdmm
        [pgbouncer]
        listen_addr = 127.0.0.1
        listen_port = {port}
        unix_socket_dir =
        auth_type = any
    """
    with daemon("pgbouncer", port, config, "-q", *(["--user=nobody"] if os.geteuid() == 0 else []), "config"):
        yield port


@contextmanager
def manuals_nginx(coordinator_port: int, folder: Path) -> Iterator[tuple[str, Path]]:
    """The configuration in the manual. Gives the coordinator's URL through it, and its certificate."""
    (block,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)
    port, own = unused_port(), certificate(folder, "sdmm", "IP:127.0.0.1")
    for manual, here in [
        ("listen 443", f"listen 127.0.0.1:{port}"),
        ("127.0.0.1:8080", f"127.0.0.1:{coordinator_port}"),
        ("/etc/sdmm", str(folder)),
    ]:
        assert manual in block
        block = block.replace(manual, here)
    with nginx(port, block):
        yield f"https://127.0.0.1:{port}/sdmm", own


class Relay:
    """Passes connections on to a port, and can spoil them."""

    def __init__(self, target: int) -> None:
        self.target = target
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = int(self.listener.getsockname()[1])
        self.url = f"http://127.0.0.1:{self.port}"
        # This many connections are closed once they have carried `cut_after` bytes.
        self.cuts_left = 0
        self.cut_after = 0
        self.rewrite: Callable[[bytes], bytes] = lambda data: data
        # Without this, the target never learns that a client has left.
        self.passes_on_close = True
        self.live: set[socket.socket] = set()
        self.accepted: list[socket.socket] = []

    def cut_next(self, count: int, after: int) -> None:
        self.cuts_left, self.cut_after = count, after

    def fail_over(self, target: int) -> None:
        """New connections go there. The old ones stay open, and carry nothing more."""
        self.target = target
        self.live = set()

    def accept(self) -> None:
        with suppress(OSError):
            while near := self.listener.accept()[0]:
                self.accepted.append(near)
                self.live.add(near)
                threading.Thread(target=self.pump, args=(near,), daemon=True).start()

    def pump(self, near: socket.socket) -> None:
        carried = 0
        with suppress(OSError, ValueError), socket.create_connection(("127.0.0.1", self.target)) as far:
            while True:
                ready = select.select([near, far], [], [])[0][0]
                data = ready.recv(65536)
                if near not in self.live:
                    return
                if not data:
                    while ready is near and not self.passes_on_close and far.recv(65536):
                        pass
                    break
                carried += len(data)
                if self.cuts_left and carried > self.cut_after:
                    self.cuts_left -= 1
                    break
                (far if ready is near else near).sendall(self.rewrite(data))
        if near in self.live:
            near.close()

    def __enter__(self) -> Self:
        threading.Thread(target=self.accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        for connection in (self.listener, *self.accepted):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()


def certificate(folder: Path, name: str, host: str | None = None, issuer: str | None = None) -> Path:
    """NAME.crt, with NAME.key beside it. With no issuer it is OpenSSL's stock self-signed one."""
    arguments = ["-subj", f"/CN={name}", "-out", f"{name}.crt", "-keyout", f"{name}.key"]
    if host:
        arguments += ["-addext", f"subjectAltName={host}"]
    if issuer:
        arguments += ["-CA", f"{issuer}.crt", "-CAkey", f"{issuer}.key"]
        arguments += ["-addext", "basicConstraints=CA:FALSE"]
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *arguments]
    subprocess.run(request, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.crt"

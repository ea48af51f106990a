"""Requests to one server, repeated while that is safe and may help."""

import json
import os
import random
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import httpx

from ._arrays import Array
from ._errors import Error, Json, Unreachable, warn
from ._files import MatrixFile
from ._progress import Progress
from ._transport import transport

T = TypeVar("T")

# A stalled body, a full queue, a busy server, and what a proxy says while the server restarts.
PASSING_STATUSES = (408, 429, 502, 503, 504)
FIRST_PAUSE_SECONDS = 0.05
LONGEST_PAUSE_SECONDS = 2.0
CONNECT_SECONDS = 10.0
# Tidying up must not hold back an exception, or Ctrl-C, for long.
TIDYING_SECONDS = 5.0


@dataclass
class Request:
    """One that does no harm if it arrives twice."""

    method: str
    path: str
    query: Json = field(default_factory=dict)
    body: Json | MatrixFile | None = None
    idempotency_key: str | None = None
    # The longest silence. A query says nothing until its product is whole.
    timeout: float = 600.0

    @classmethod
    def once(cls, path: str, body: Json) -> "Request":
        """A POST that takes effect once, however often it is sent."""
        return cls("POST", path, body=body, idempotency_key=secrets.token_urlsafe(18))

    @classmethod
    def poll(cls, path: str, seconds: float) -> "Request":
        return cls("GET", path, {"wait": seconds}, timeout=seconds + 30)


def read_json(reply: httpx.Response) -> Json:
    if "json" not in reply.headers.get("Content-Type", ""):
        raise Error(f"{_origin(reply)} does not answer as an sdmm server does; check the URL")
    try:
        document: Json = json.loads(reply.read())
    except ValueError:
        raise Unreachable(f"the reply of {_origin(reply)} was cut off") from None
    return document


class Connection:
    """What a pool and its hosted matrices share. Any number of threads may use it."""

    def __init__(
        self,
        url: httpx.URL,
        key: str,
        trusted: list[bytes],
        *,
        progress: bool | None,
        retry_seconds: float,
        piece_bytes: int,
    ) -> None:
        self.url = url
        self.piece_bytes = piece_bytes
        self._headers = httpx.Headers({"Authorization": f"Bearer {key}", "Accept-Encoding": "identity"})
        self._trusted = trusted
        self._wants_progress = progress
        self._retry_seconds = retry_seconds
        self._has_answered = False
        self._open()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_client"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open()

    def close(self) -> None:
        self._client.close()

    def progress(self) -> Progress:
        return Progress(self._wants_progress)

    def json(self, request: Request) -> Json:
        return self.send(request, read_json)

    def send(self, request: Request, read: Callable[[httpx.Response], T], patience: float | None = None) -> T:
        """Reads the reply with `read`, and starts again if it is cut off.

        Retries end `patience` seconds after the first failure.
        """
        patience = self._retry_seconds if patience is None else patience
        deadline = None
        pause = FIRST_PAUSE_SECONDS
        while True:
            retry_after = 0.0
            try:
                with self._exchange(request) as reply:
                    if reply.is_success:
                        return read(reply)
                    retry_after = _retry_after(reply)
                    raise _refusal(reply)
            except Error as error:
                deadline = deadline or time.monotonic() + patience
                delay = retry_after + pause * random.uniform(0.5, 1)
                if not self._may_pass(error) or time.monotonic() + delay > deadline:
                    raise
            time.sleep(delay)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

    def create(self, path: str, body: Json) -> Json:
        """Makes a job or a hosted matrix, and leaves none behind if it is interrupted."""
        request = Request.once(path, body)
        try:
            return self.json(request)
        except KeyboardInterrupt:
            # It may have been accepted. Only asking again, with the same key, tells its id.
            request.timeout = TIDYING_SECONDS
            with suppress(Error):
                made = self.send(request, read_json, patience=0)
                self.discard(f"{path}/{made['id']}")
            raise

    @contextmanager
    def uploaded(self, matrix: Array, progress: Progress) -> Iterator[str]:
        """The id of an upload, which is erased afterwards."""
        upload = self.json(Request("POST", "/v1/matrices", body=MatrixFile(matrix, progress)))
        try:
            yield upload["id"]
        finally:
            self.discard(f"/v1/matrices/{upload['id']}")

    def delete(self, request: Request, patience: float | None = None) -> None:
        """What is gone already counts as erased, since an earlier try may have done it."""
        try:
            self.send(request, httpx.Response.read, patience)
        except Error as error:
            if not error.type.endswith("/not-found"):
                raise

    def discard(self, path: str) -> None:
        """Erases something of the package's own making. A failure must not hide a product or its error."""
        try:
            request = Request("DELETE", path, timeout=2 * TIDYING_SECONDS)
            self.delete(request, min(TIDYING_SECONDS, self._retry_seconds))
        except Error as error:
            warn([f"{path} could not be erased, and may still be on the server: {error}"])

    def _open(self) -> None:
        # No redirect and no proxy from the environment: the key and the matrices go to this URL alone.
        self._client = httpx.Client(
            base_url=self.url,
            headers=self._headers,
            transport=transport(self.url, self._trusted),
            follow_redirects=False,
            trust_env=False,
        )
        self._process = os.getpid()

    @contextmanager
    def _exchange(self, request: Request) -> Iterator[httpx.Response]:
        if self._client.is_closed:
            raise ValueError("the pool is closed")
        # After a fork, two processes on one socket could each read the other's product.
        if self._process != os.getpid():
            self._open()
        headers = {}
        if request.idempotency_key:
            headers["Idempotency-Key"] = request.idempotency_key
        file = request.body if isinstance(request.body, MatrixFile) else None
        if file:
            headers |= {"Content-Type": "application/octet-stream", "Content-Length": str(file.length)}
        try:
            with self._client.stream(
                request.method,
                request.path,
                params=request.query,
                headers=headers,
                content=file,
                json=None if file else request.body,
                timeout=httpx.Timeout(request.timeout, connect=min(CONNECT_SECONDS, request.timeout)),
            ) as reply:
                self._has_answered = True
                yield reply
        except httpx.TransportError as error:
            raise Unreachable(f"cannot reach {self.url}: {str(error) or type(error).__name__}") from error

    def _may_pass(self, error: Error) -> bool:
        if not isinstance(error, Unreachable):
            return error.status in PASSING_STATUSES
        # A server that has never answered is more likely a wrong URL or certificate than a restart.
        return self._has_answered


def _refusal(reply: httpx.Response) -> Error:
    status = reply.status_code
    if reply.headers.get("Content-Type", "").startswith("application/problem+json"):
        with suppress(KeyError, TypeError):
            return Error._from_problem(read_json(reply))
    if 300 <= status < 400:
        advice = "no redirect is followed, so give the server's own URL"
    else:
        advice = "that is no reply of an sdmm server, so check the URL and any proxy"
    return Error(f"{_origin(reply)} replied {status} {reply.reason_phrase}; {advice}", status=status)


def _retry_after(reply: httpx.Response) -> float:
    seconds = reply.headers.get("Retry-After", "")
    return float(seconds) if seconds.isdecimal() else 0.0


def _origin(reply: httpx.Response) -> str:
    return f"{reply.url.scheme}://{reply.url.netloc.decode()}"

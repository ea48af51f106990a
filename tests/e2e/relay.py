"""A proxy in front of a test's own server, which records each exchange and can spoil chosen ones."""

import http.client
import re
import socket
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Self


@dataclass
class Reply:
    status: int
    headers: list[tuple[str, str]] = field(default_factory=list)
    body: bytes = b""
    # The connection breaks after this much of the body.
    cut_at: int | None = None


@dataclass
class Exchange:
    method: str
    target: str
    headers: Message
    body: bytes
    client_port: int
    # What the real server said, if it was asked.
    reply: Reply | None = None

    def matches(self, pattern: str) -> bool:
        return bool(re.search(pattern, f"{self.method} {self.target}"))


# Given a way to ask the real server, it gives the client's reply, or None to hang up.
Fault = Callable[[Callable[[], Reply]], Reply | None]


class Relay:
    def __init__(self, port: int) -> None:
        self.exchanges: list[Exchange] = []
        self._faults: list[tuple[str, Fault]] = []
        self._port = port
        relay = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def handle(self) -> None:
                with suppress(ConnectionError):
                    super().handle()

            def relay(self) -> None:
                relay._serve(self)

            do_GET = do_POST = do_DELETE = relay

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()
        assert not self._faults, "a fault met no request"

    def spoil(self, pattern: str, *faults: Fault) -> None:
        """Each fault takes the next request whose method and target match."""
        self._faults += [(pattern, fault) for fault in faults]

    def seen(self, pattern: str) -> list[Exchange]:
        return [exchange for exchange in self.exchanges if exchange.matches(pattern)]

    def _serve(self, client: BaseHTTPRequestHandler) -> None:
        body = client.rfile.read(int(client.headers.get("Content-Length", 0)))
        exchange = Exchange(client.command, client.path, client.headers, body, client.client_address[1])
        self.exchanges.append(exchange)
        if due := next((entry for entry in self._faults if exchange.matches(entry[0])), None):
            self._faults.remove(due)
        reply = due[1](lambda: self._forward(exchange)) if due else self._forward(exchange)
        if reply:
            client.send_response_only(reply.status)
            for name, value in [*reply.headers, ("Content-Length", str(len(reply.body)))]:
                client.send_header(name, value)
            client.end_headers()
            client.wfile.write(reply.body[: reply.cut_at])
        if not reply or reply.cut_at is not None:
            client.connection.shutdown(socket.SHUT_RDWR)

    def _forward(self, exchange: Exchange) -> Reply:
        with closing(http.client.HTTPConnection("127.0.0.1", self._port)) as server:
            server.request(exchange.method, exchange.target, exchange.body, dict(exchange.headers.items()))
            reply = server.getresponse()
            framing = ("content-length", "transfer-encoding", "connection")
            headers = [(name, value) for name, value in reply.getheaders() if name.lower() not in framing]
            exchange.reply = Reply(reply.status, headers, reply.read())
            return exchange.reply

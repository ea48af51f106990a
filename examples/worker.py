"""A whole worker. It has no TLS and no secret, so it listens on loopback. Usage: worker.py PORT"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import numpy as np

held: dict[str, Any] = {}  # Each share's modulus and matrix, by name.


class Worker(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:  # /v1/shares; /healthz needs only the 200
        self.reply(200, json.dumps({"shares": list(held), "free_bytes": 2**30, "stacks": True}).encode())

    def do_PUT(self) -> None:  # /v1/shares/NAME
        words = self.words()
        held[self.path.split("/")[3]] = words[0], words[3:].reshape(words[1], words[2])
        self.reply(204)

    def do_DELETE(self) -> None:  # /v1/shares/NAME
        held.pop(self.path.split("/")[3], None)
        self.reply(204)

    def do_POST(self) -> None:
        words = self.words()
        if self.path == "/v1/multiply":
            p, rows, inner, cols = words[:4]
            right, left = np.split(words[4:], [inner * cols])
            left, right = left.reshape(rows, inner), right.reshape(inner, cols)
            return self.reply(200, (left @ right % p).astype("<u4").tobytes())
        p, height, cols = words[:3]
        if self.path.startswith("/v1/stacks/"):  # multiply, or multiply-transposed
            names = words[4:].astype("<u4").tobytes()[: words[3]].decode().split("\n")
        else:  # /v1/shares/NAME/multiply
            names = [self.path.split("/")[3]]
        shares = [share for name in names if (share := held.get(name))]
        if len(shares) < len(names):
            return self.reply(404)
        if {(modulus, share.shape[1]) for modulus, share in shares} != {(p, shares[0][1].shape[1])}:
            return self.reply(422)
        stack = np.vstack([share for _, share in shares])
        left = stack.T if self.path == "/v1/stacks/multiply-transposed" else stack
        if left.shape[1] != height:
            return self.reply(422)
        right = words[-height * cols :].reshape(height, cols)
        self.reply(200, (left @ right % p).astype("<u4").tobytes())

    def words(self) -> Any:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        return np.frombuffer(body, "<u4").astype(object)  # Python's integers cannot overflow.

    def reply(self, status: int, body: bytes = b"") -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Worker).serve_forever()
